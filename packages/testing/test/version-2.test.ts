import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { deserialize, explain, invert, plan } from 'varve'
import { openFixture } from 'varve/testing'
import { expect, test } from 'vitest'
import { everyFeature, schema, scope } from './version-2.js'

const kept = (name: string) =>
  readFileSync(new URL(`../../core/test/fixtures/${name}-v2.json`, import.meta.url), 'utf8')

test.for(['steps', 'writes'] as const)('a fixture of version 2 replays by its %s', async (match) => {
  const file = fileURLToPath(new URL('fixtures/version-2.json', import.meta.url))
  const fixture = await openFixture(file, {
    schema,
    mode: 'replay',
    match,
    database: () => expect.unreachable(),
  })
  expect(await everyFeature(fixture.db)).toEqual({
    foreign: 'foreign-key-violation',
    bills: [1, 2],
    boards: [
      [2, [2, 1], 1, ['Home']],
      [3, [4], 1, []],
    ],
    sizes: [2, 1],
  })
  await fixture.close()
})

test('a stored session of version 2 opens with its scope and every kind of edit', () => {
  const session = deserialize(schema, kept('session'))
  expect(session.scope).toEqual(scope)
  expect(session.readAll('Size').map(({ cards }) => cards)).toEqual([2, 1])
  const writes = plan(session).steps.flatMap((step) =>
    'rows' in step ? step.rows.map((row) => ({ step: `${step.kind} ${step.entity}`, ...row })) : [],
  )
  const expected = [
    { step: 'upsert Tag', values: { name: 'Away' } },
    { step: 'update Board', key: [1], values: { token: 'new', version: 3 } },
    { step: 'update Board', key: [2], values: { version: 4 } },
    { step: 'update Card', key: [2], values: { deletedAt: { $varve: 'now' } } },
    { step: 'update Card', key: [3], values: { deletedAt: null } },
    {
      step: 'insert Card',
      values: { id: 5, tenantId: 1, kind: 'note', boardId: 2, position: 0, body: 'Book' },
    },
    { step: 'link Board', key: [2] },
    { step: 'delete Card', key: [4] },
  ]
  const nameOf = ({ step, key }: { step: string; key?: unknown }) => `${step} ${key}`
  expect(writes.toSorted((a, b) => nameOf(a).localeCompare(nameOf(b)))).toMatchObject(
    expected.toSorted((a, b) => nameOf(a).localeCompare(nameOf(b))),
  )
})

test('a change set of version 2 is read whole, and only names a hidden column', () => {
  const changes = invert(invert(kept('changes')))
  expect(changes).toEqual(JSON.parse(kept('changes')))
  expect(explain(changes, { values: true })).toContain(
    '~ Board 1: name "Move" → "Moved", version 2 → 3, token = <hidden>',
  )
})
