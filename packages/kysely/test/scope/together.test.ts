// Tenants, soft deletes, upserts and touches in one schema.
import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  deserialize,
  entity,
  hasMany,
  integer,
  invert,
  manyToMany,
  serialize,
  text,
  timestamptz,
} from 'varve'
import type { Store } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { codeOf, failureOf } from '../../../../test/support/refusals.js'
import { replayed } from '../dialects/replayed.js'
import { acme, all, ids, type Target, TARGETS } from './projects.js'

const common = { id: integer().primaryKey(), tenantId: integer(), deletedAt: timestamptz().nullable() }
const options = { scope: ['tenantId'], softDelete: 'deletedAt' } as const
const cascade = ['all', 'delete-orphan'] as const
const schema = defineSchema({
  Project: entity(
    {
      ...common,
      version: integer().version(),
      tasks: hasMany('Task', { inverse: 'project', cascade }),
      tags: manyToMany('Tag', { through: 'project_tag', ownKey: 'project_id', targetKey: 'tag_id' }),
    },
    options,
  ),
  Task: entity(
    {
      ...common,
      projectId: integer(),
      project: belongsTo('Project', { foreignKey: 'projectId', touch: true }),
      notes: hasMany('Note', { foreignKey: 'taskId', cascade }),
    },
    options,
  ),
  Note: entity({ ...common, taskId: integer() }, options),
  Tag: entity({ ...common, name: text() }, { ...options, unique: [{ columns: ['tenantId', 'name'] }] }),
})

type Own = Store<typeof schema>
const withDeleted = { withDeleted: true }
const LONG_AGO = '2001-01-01T00:00:00Z'

async function open(target: Target) {
  const { db } = await testDatabase(schema, target)
  const run = <T>(work: (store: Own) => Promise<T>) => db.transaction(schema, work, acme)
  await run((store) =>
    store.add('Project', { id: 1, tasks: [{ id: 1, notes: [{ id: 1 }] }], tags: [{ id: 1, name: 'a' }] }),
  )
  return { db, run }
}

describe.each(TARGETS)('on $name', (target) => {
  test('transactions that add children to one parent all succeed, also if it is newer than their first read', async () => {
    const { db, run } = await open(target)
    await Promise.all([2, 3, 4, 5, 6, 7].map((id) => run((store) => store.add('Task', { id, projectId: 1 }))))
    expect(await run((store) => store.get('Project', 1))).toMatchObject({ version: 7 })
    if (target.engine !== 'sqlite')
      await run(async (store) => {
        await store.count('Task')
        const other = createSession(schema, acme).add('Task', { id: 8, projectId: 1 })
        await db.commit(other)
        await store.add('Note', { id: 2, taskId: 8 })
      })
  })

  test('a touch of a parent that does not exist is the fault of the foreign key', async () => {
    const { db } = await open(target)
    const work = db.transaction(
      schema,
      (store) => store.add('Task', { id: 2, tenantId: 1, projectId: 9 }),
      all,
    )
    expect(await codeOf(work)).toBe('foreign-key-violation')
  })

  test('an upsert that gives the softDelete column deletes and revives, and any other leaves a deleted row alone', async () => {
    const { db, run } = await open(target)
    const seen = await replayed(schema, db, (recorded) =>
      recorded.transaction(
        schema,
        async (store) => {
          const tagsAfter = async (deletedAt: string | null) => {
            await store.get('Project', 1, { include: { tags: true } })
            await store.upsertAll(
              'Tag',
              [
                { id: 2, name: 'b' },
                { id: 9, name: 'a', deletedAt },
              ],
              { by: 'name' },
            )
            return ids((await store.getOrThrow('Project', 1, { include: { tags: true } })).tags)
          }
          await store.upsert(
            'Tag',
            { id: 3, name: 'c', deletedAt: LONG_AGO },
            { by: 'name', onConflict: 'keep' },
          )
          return [await tagsAfter(LONG_AGO), await tagsAfter(null), ids(await store.find('Tag'))]
        },
        acme,
      ),
    )
    expect(seen).toEqual([[], [1], [1, 2]])
    const refused = await failureOf(run((store) => store.upsert('Tag', { id: 4, name: 'c' }, { by: 'name' })))
    expect([refused.code, refused.message.includes('soft-deleted')]).toEqual(['unique-violation', true])
    const restore = run(async (store) => store.restore(await store.upsert('Tag', { id: 3, name: 'c' })))
    expect(await codeOf(restore)).toBe('not-persisted')
  })
})

describe('on one database', () => {
  const target = TARGETS.find(({ engine }) => engine === 'sqlite')!

  test('what a restore brings back is seen by a load, and cannot be left out of a list unseen', async () => {
    const { db, run } = await open(target)
    await run(async (store) => store.delete(await store.getOrThrow('Project', 1)))
    await run(async (store) => {
      const project = await store.getOrThrow('Project', 1, {
        ...withDeleted,
        include: { tasks: { notes: true } },
      })
      await store.restore(project)
      expect(await codeOf(store.update(project, { tasks: [] }))).toBe('unflushed-edits')
      expect(await codeOf(store.merge(project.tasks[0]!, { notes: [] }))).toBe('unflushed-edits')
      const copy = deserialize(schema, serialize(store.getState()))
      expect(() => copy.update(copy.lookUp('Project', 1)!, { tasks: [] })).toThrow('Flush it first')
      expect(ids((await store.load(project, { tasks: true })).tasks)).toEqual([1])
      await store.update(project, { tasks: [] })
    })
    expect(await db.transaction(schema, (store) => store.count('Note'), acme)).toBe(0)
  })

  test('the by of a merge may leave out the scope', async () => {
    const { run } = await open(target)
    const tag = await run(async (store) =>
      store.read(await store.merge('Tag', { name: 'a' }, { by: { Tag: 'name' } })),
    )
    expect(tag.id).toBe(1)
  })

  test('taking back a purge is recorded and replayed', async () => {
    const { db } = await open(target)
    const notes = await replayed(schema, db, async (recorded) => {
      const changes = await recorded.transaction(
        createSession(schema, { ...acme, trackChanges: true }),
        async (store) => {
          await store.purge(await store.getOrThrow('Task', 1))
          return changesOf(await store.flush())
        },
      )
      const revert = async (store: Own) => {
        await store.dispatch(createActions(schema).applyChanges(invert(changes)))
        return ids(await store.find('Note'))
      }
      return recorded.transaction(schema, revert, acme)
    })
    expect(notes).toEqual([1])
  })
})
