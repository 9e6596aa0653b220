import type { OpenContender } from '../contender.ts'

/** The contender that the others are measured against. */
export const FLOOR = 'pg'

/** In the order of the table. Imported on demand, so that a run loads only the libraries it measures. */
export const contenders: Record<string, () => Promise<{ open: OpenContender }>> = {
  varve: () => import('./varve.ts'),
  pg: () => import('./pg.ts'),
  kysely: () => import('./kysely.ts'),
  'mikro-orm': () => import('./mikro-orm.ts'),
  typeorm: () => import('./typeorm.ts'),
}
