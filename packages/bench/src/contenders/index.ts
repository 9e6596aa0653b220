import type { OpenContender } from '../contender.ts'

/** The contender that the others are measured against. */
export const FLOOR = 'pg'

/** `varve` is on `postgresDialect`, and `varve-stock` on the PostgresDialect that Kysely comes with. */
async function varveWith(dialect: 'openKysely' | 'openStockKysely'): Promise<{ open: OpenContender }> {
  const [{ varveOn }, dialects] = await Promise.all([import('./varve.ts'), import('../schema.ts')])
  return { open: async (url) => varveOn(dialects[dialect](url)) }
}

/** In the order of the table. Imported on demand, so that a run loads only the libraries it measures. */
export const contenders: Record<string, () => Promise<{ open: OpenContender }>> = {
  varve: () => varveWith('openKysely'),
  'varve-stock': () => varveWith('openStockKysely'),
  pg: () => import('./pg.ts'),
  'pg-tuned': () => import('./pg-tuned.ts'),
  kysely: () => import('./kysely.ts'),
  'mikro-orm': () => import('./mikro-orm.ts'),
  typeorm: () => import('./typeorm.ts'),
}
