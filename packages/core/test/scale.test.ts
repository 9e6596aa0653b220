import { belongsTo, createSession, defineSchema, entity, hasMany, integer, ref } from 'varve'
import { expect, test } from 'vitest'
import { openOn } from './harness.js'

const schema = defineSchema({
  Row: entity({ id: integer().primaryKey().generated(), n: integer() }),
  Link: entity({
    id: integer().primaryKey().generated(),
    depth: integer(),
    parentId: integer().nullable(),
    parent: belongsTo('Link', { foreignKey: 'parentId' }),
    children: hasMany('Link', { inverse: 'parent', cascade: ['all', 'delete-orphan'] }),
  }),
})
const DEPTH = 50_000
const MOST_STATEMENTS = 100
const wellLinked =
  'select count(*) from link child join link parent on parent.id = child.parent_id and parent.depth = child.depth - 1'

function chain(link: (at: number) => { id?: number; depth: number }) {
  type Chain = ReturnType<typeof link> & { children: Chain[] }
  let top: Chain = { ...link(DEPTH), children: [] }
  for (let at = DEPTH - 1; at >= 1; at--) top = { ...link(at), children: [top] }
  return top
}

test('200,000 new rows are inserted, and each gets its own key', async () => {
  const { db, rows, during } = await openOn(schema)
  let session = createSession(schema).addAll(
    'Row',
    Array.from({ length: 200_000 }, (_, n) => ({ n })),
  )
  expect((await during(async () => (session = await db.commit(session)))).length).toBeLessThan(
    MOST_STATEMENTS,
  )
  const weight = session.readAll('Row').reduce((sum, { id, n }) => sum + ((id * n) % 1009), 0)
  expect(await rows('select count(*), sum(id::bigint * n % 1009) from "row"')).toEqual([`200000 ${weight}`])
})

test('a chain 50,000 deep is added, expired, expunged and deleted while it is held', async () => {
  const { store, actions, rows, during } = await openOn(schema, '', { expireOnCommit: false })
  const top = ref('Link')
  await store.dispatch(
    actions.add(
      top,
      chain((depth) => ({ depth })),
    ),
  )
  expect((await during(() => store.commit())).length).toBeLessThan(MOST_STATEMENTS)
  expect(await rows(wellLinked)).toEqual([`${DEPTH - 1}`])
  expect(store.getState().expire(top).expunge(top).add(top).identityMap).toHaveLength(DEPTH)
  await store.dispatch(actions.delete(top))
  expect((await during(() => store.commit())).length).toBeLessThan(MOST_STATEMENTS)
  expect(await rows('select count(*) from link')).toEqual(['0'])
})

test('a stored chain 50,000 deep is merged, and deleted with no load', async () => {
  const { db, actions, rows, during } = await openOn(
    schema,
    `insert into link select n, 0, nullif(n - 1, 0) from generate_series(1, ${DEPTH}) n; analyze link`,
  )
  const merging = () =>
    db.transaction(schema, (store) =>
      store.dispatch(
        actions.merge(
          'Link',
          chain((id) => ({ id, depth: id })),
        ),
      ),
    )
  expect((await during(merging)).length).toBeLessThan(MOST_STATEMENTS)
  expect(await rows(wellLinked)).toEqual([`${DEPTH - 1}`])
  const deleting = () =>
    db.transaction(schema, async (store) => store.dispatch(actions.delete((await store.get('Link', 1))!)))
  expect((await during(deleting)).length).toBeLessThan(10)
  expect(await rows('select count(*) from link')).toEqual(['0'])
})
