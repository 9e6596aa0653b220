// Two tenants with the same kinds of rows. Keys below 10 are Acme's, and the others Zenith's.
import { belongsTo, defineSchema, entity, hasMany, integer, manyToMany, text } from 'varve'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import type { Engine, EngineOptions } from '../../../../test/support/engines.js'

const scoped = { scope: ['tenantId'] } as const

export const schema = defineSchema({
  User: entity('member', {
    id: integer().primaryKey(),
    name: text(),
    tasks: hasMany('Task', { inverse: 'assignee' }),
  }),
  Tag: entity({ id: integer().primaryKey(), projects: manyToMany('Project', { inverse: 'tags' }) }),
  Project: entity(
    {
      id: integer().primaryKey(),
      tenantId: integer(),
      name: text({ length: 40 }),
      tasks: hasMany('Task', { inverse: 'project', cascade: ['all', 'delete-orphan'] }),
      tags: manyToMany('Tag', { through: 'project_tag', ownKey: 'project_id', targetKey: 'tag_id' }),
    },
    { ...scoped, unique: [{ columns: ['tenantId', 'name'] }] },
  ),
  Task: entity(
    {
      id: integer().primaryKey(),
      tenantId: integer(),
      title: text(),
      projectId: integer().nullable(),
      parentId: integer().nullable(),
      assigneeId: integer().nullable(),
      project: belongsTo('Project', { foreignKey: 'projectId' }),
      parent: belongsTo('Task', { foreignKey: 'parentId' }),
      steps: hasMany('Task', { inverse: 'parent', cascade: ['all'] }),
      assignee: belongsTo('User', { foreignKey: 'assigneeId', onDelete: 'set null' }),
    },
    scoped,
  ),
})

export const acme = { scope: { tenantId: 1 } }
export const zenith = { scope: { tenantId: 2 } }
export const all = { scope: 'all' } as const

export type Target = EngineOptions & { engine: Engine; name: string }

export const TARGETS: Target[] = [
  // PGlite runs the same statements as PostgreSQL, and takes seconds to start.
  ...availableEngines()
    .filter((engine) => engine !== 'pglite')
    .map((engine) => ({ engine, name: engine })),
  { engine: 'postgres', dialect: 'varve', name: 'postgresDialect' },
]

export async function projects(options: EngineOptions & { engine: Engine }) {
  const database = await testDatabase(schema, options)
  await database.db.transaction(
    schema,
    async (store) => {
      await store.addAll('User', [
        { id: 1, name: 'both' },
        { id: 2, name: 'only Acme' },
      ])
      await store.addAll('Tag', [{ id: 1 }, { id: 2 }])
      await store.mergeAll('Project', [
        { id: 1, tenantId: 1, name: 'Launch', tags: [{ id: 1 }, { id: 2 }] },
        { id: 11, tenantId: 2, name: 'Launch', tags: [{ id: 1 }] },
      ])
      await store.addAll('Task', [
        { id: 1, tenantId: 1, title: 'plan', projectId: 1, assigneeId: 1 },
        { id: 2, tenantId: 1, title: 'step', parentId: 1, assigneeId: 2 },
        { id: 11, tenantId: 2, title: 'secret', projectId: 11, assigneeId: 1 },
        { id: 12, tenantId: 2, title: 'secret', projectId: 11 },
      ])
    },
    all,
  )
  const tables = ['project', 'task', 'project_tag', 'member', 'tag']
  const dump = () =>
    Promise.all(
      tables.map((table) =>
        database.query(`select * from ${table} order by 1${table === 'project_tag' ? ', 2' : ''}`),
      ),
    )
  return { ...database, dump }
}

export const ids = (rows: readonly { id: number }[]) => rows.map(({ id }) => id)
