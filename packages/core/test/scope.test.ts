import {
  belongsTo,
  createSession,
  defineSchema,
  describeSchema,
  entity,
  explain,
  hasMany,
  integer,
  json,
  plan,
  ref,
  text,
  uuid,
} from 'varve'
import { sessionWith } from 'varve/testing'
import { expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'

const schema = defineSchema({
  Folder: entity(
    {
      orgId: integer().primaryKey(),
      id: integer().primaryKey(),
      files: hasMany('File', { inverse: 'folder' }),
    },
    { scope: ['orgId'] },
  ),
  File: entity(
    {
      id: integer().primaryKey(),
      orgId: integer().nullable(),
      teamId: integer(),
      folderId: integer().nullable(),
      originalId: integer().nullable(),
      folder: belongsTo('Folder', { foreignKey: ['orgId', 'folderId'] }),
      original: belongsTo('File', { foreignKey: 'originalId' }),
    },
    { scope: ['orgId', 'teamId'] },
  ),
})
const scope = { orgId: 1, teamId: 2 }

test('a scope must name values for the attributes of the schema', () => {
  for (const wrong of [
    {},
    null,
    'everyone',
    { org: 1 },
    { orgId: undefined },
    { orgId: null },
    { orgId: 'x' },
    [1],
  ])
    expect(refusal(() => createSession(schema, { scope: wrong as never })).code).toBe('invalid-option')
  expect(createSession(schema, { scope: { orgId: '1' } }).scope).toEqual({ orgId: 1 })
})

test('an entity needs all of its scope, and with all scopes a new object must name its own', () => {
  const session = createSession(schema, { scope: { orgId: 1 } }).add('Folder', { id: 1 })
  expect(refusal(() => session.add('File', { id: 1 }))).toMatchObject({
    code: 'no-scope',
    attribute: 'teamId',
  })
  expect(refusal(() => createSession(schema, { scope: 'all' }).add('Folder', { id: 1 })).code).toBe(
    'missing-value',
  )
})

test('data may repeat the scope, but not name another', () => {
  const add = (teamId: number) =>
    createSession(schema, { scope }).add('Folder', { id: 1, files: [{ id: 1, teamId }] })
  expect(add(2).readAll('File')).toMatchObject([scope])
  expect(refusal(() => add(3))).toMatchObject({ code: 'out-of-scope', path: 'files[0].teamId' })
})

test('a key may leave out the scope in a merge and in given rows, and an unlink keeps it', () => {
  const given = sessionWith(
    schema,
    { Folder: [{ id: 1, files: [{ id: 1, originalId: 2 }] }] },
    { scope, complete: true, fill: true },
  )
  expect(given.readAll('File')).toMatchObject([scope, scope])
  expect(plan(given.merge('Folder', { id: 1, files: [] })).steps).toMatchObject([
    { kind: 'update', where: { orgId: [1], teamId: [2] }, rows: [{ values: { folderId: null } }] },
  ])
})

test('a plan checks only the references that no key and no insert of its own proves', () => {
  const first = ref('File')
  const session = createSession(schema, { scope })
    .add(first, { id: 1, folderId: 7 })
    .add('File', { id: 2, originalId: 1 })
  expect(plan(session).checks).toBeUndefined()
  expect(explain(plan(session.update(first, { originalId: 9 })))).toContain(
    'check that the scope has 1 row of File: named by File.original',
  )
})

test('the columns of a scope are plain ones, of one type for each name', () => {
  const table = (org: unknown) =>
    entity({ id: integer().primaryKey(), org: org as never }, { scope: ['org'] })
  for (const entities of [
    { A: table(json()) },
    { A: table(text().hidden()) },
    { A: table(text().readOnly()) },
    { A: table(text()), B: table(uuid()) },
  ])
    expect(refusal(() => defineSchema(entities as never)).code).toBe('invalid-schema')
  // @ts-expect-error -- It has no such attribute.
  const misspelt = entity({ id: integer().primaryKey() }, { scope: ['org'] })
  expect(refusal(() => defineSchema({ misspelt })).message).toMatch(/scope names 'org'/)
  expect(describeSchema(schema).entities.map((each) => each.scope)).toEqual([['orgId'], ['orgId', 'teamId']])
})
