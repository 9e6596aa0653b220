// A program on a schema of many related entities, to see what the compiler makes of it.
import { ok } from 'node:assert'
import type { Project } from './project.js'

/** Unlike time, the count is the same on every machine. It is that of TypeScript 5.9. */
const MOST_INSTANTIATIONS = 600_000

const times = (count: number, line: (index: number) => string): string =>
  Array.from({ length: count }, (_, index) => line(index)).join('\n')

/** Every entity has a parent, children and a join table. `used` of them get the calls of an everyday request. */
export function largeProgram(entities: number, used: number): string {
  const next = (index: number): number => (index + 1) % entities
  const declarations = times(
    entities,
    (index) => `E${index}: v.entity('table_${index}', {
      id: v.integer().primaryKey().generated(), name${index}: v.text(), note: v.text().nullable(), price: v.numeric(),
      createdAt: v.timestamptz().defaultSql('now()'), labels: v.array(v.text()).default([]), parentId: v.integer().nullable(),
      parent: v.belongsTo('E${next(index + entities - 2)}', { foreignKey: 'parentId' }),
      children: v.hasMany('E${next(index)}', { inverse: 'parent', cascade: ['all'] }),
      ${index % 5 === 0 ? `tags: v.manyToMany('E1', { through: 'tags_${index}', ownKey: 'own_id', targetKey: 'tag_id' }),` : ''}
    }${index % 10 === 9 ? ", { schema: 'sales' }" : ''}),`,
  )
  const requests = times(
    used,
    (index) => `await db.transaction(schema, async (store) => {
      await store.add('E${index}', { name${index}: '', price: 1, children: [{ name${next(index)}: '', price: 2 }] })
      await store.merge('E${index}', { id: 1, children: [{ note: null }] })
      const one = await store.getOrThrow('E${index}', 1, { include: { children: true } })
      await store.update(one, { note: one.children[0]?.name${next(index)} ?? null })
      const found = await store.find('E${index}', {
        where: (eb) => eb('parent_id', '=', 1), orderBy: 'price', include: { parent: true, children: { children: true } },
      })
      await store.delete(found[0]!)
      await store.count('E${index}', { where: { parent: { note: null } } })
      const rows = await store.execute((trx) => trx.selectFrom('table_${index}').select('name${index}').execute())
      return rows[0]?.name${index}.length
    })`,
  )
  return `import type { ControlledTransaction, Kysely, Transaction } from 'kysely'
    import * as v from 'varve'
    import { compareSchema, connect, createTables, type Database, type Tables } from 'varve/kysely'
    const schema = v.defineSchema({ ${declarations} })
    type DB = Tables<typeof schema>
    declare const kysely: Kysely<DB>
    declare const inner: Transaction<DB>
    declare const controlled: ControlledTransaction<DB, ['first']>
    const db = connect(kysely, { binds: { E0: kysely } })
    await createTables(kysely, schema)
    await compareSchema(kysely, schema)
    await kysely.selectFrom('sales.table_9').select('sales.table_9.name9').execute()
    export const joined: Database<DB>[] = [connect(inner), connect(controlled)]
    ${requests}`
}

export function checkLargeSchema(project: Project): void {
  project.write('large.ts', largeProgram(500, 20))
  const options = { declaration: false, emitDeclarationOnly: false, noEmit: true, extendedDiagnostics: true }
  const report = project.typeCheck(['large.ts'], 'typescript', options)
  const count = Number(/^Instantiations: +(\d+)/m.exec(report)?.[1])
  ok(count <= MOST_INSTANTIATIONS, `${count} instantiations, where ${MOST_INSTANTIATIONS} are allowed`)
}
