import type { Insertable, Selectable } from 'kysely'
import {
  array,
  belongsTo,
  bigint,
  createSession,
  custom,
  defineSchema,
  entity,
  enumeration,
  hasMany,
  hasOne,
  integer,
  json,
  manyToMany,
  numeric,
  ref,
  text,
  uuid,
} from 'varve'
import { createTables, type Tables } from 'varve/kysely'
import { describe, expect, expectTypeOf, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { bookshop } from './bookshop.js'
import { openOn } from './harness.js'

const id = integer().primaryKey()
/** What a JavaScript caller can pass. */
const loose = (value: unknown) => value as never
const one = (fields: object, options?: object) => ({ A: entity(loose({ id, ...fields }), loose(options)) })
const two = (parent: object, child: object) => ({
  A: entity(loose({ id, ...parent })),
  B: entity(loose({ id, aId: integer().nullable(), ...child })),
})
const toA = belongsTo('A', { foreignKey: 'aId' })
const joined = { through: 'a_b', ownKey: 'a_id', targetKey: 'b_id' }
const children = (options: object) => two({ bs: hasMany('B', loose({ foreignKey: 'aId', ...options })) }, {})

describe('a wrong schema is refused with its place and its fix', () => {
  test.each<[string, () => object, RegExp]>([
    ['fields without entity()', () => ({ A: { id } }), /^A: .*entity\(/],
    ['a builder that was not called', () => one({ name: text }), /^A\.name: .*text\(\)/],
    ['a field that is no builder', () => one({ name: 'text' }), /^A\.name: .*builder/],
    ['no primary key', () => ({ A: entity({ name: text() }) }), /^A: .*primaryKey\(\)/],
    ['a nullable key', () => one({ id: id.nullable() }), /^A\.id: .*generated\(\)/],
    ['a JSON key', () => one({ id: json().primaryKey() }), /^A\.id: .*primary key/],
    ['a key order that lacks a column', () => one({ n: id }, { primaryKey: ['n'] }), /^A: .*exactly/],
    ['a separator in an entity name', () => ({ 'A:B': entity({ id }) }), /^A:B: .*cannot hold/],
    ['an empty table name', () => ({ A: entity('', { id }) }), /^A: .*non-empty/],
    ['an empty column name', () => one({ n: text().column('') }), /^A\.n: .*non-empty/],
    ['a reserved attribute', () => one({ $n: text() }), /^A\.\$n: .*column\(/],
    [
      'two entities on one table',
      () => ({ A: entity('t', { id }), B: entity('t', { id }) }),
      /^B: A already/,
    ],
    ['two attributes on one column', () => one({ aB: text(), a_b: text() }), /^A\.a_b: aB already/],
    ['two versions', () => one({ v: integer().version(), w: integer().version() }), /^A: .*v and w/],
    ['a counter of text', () => one({ v: text().version() }), /^A\.v: .*version\('database'\)/],
    ['a nullable version', () => one({ v: integer().nullable().version() }), /^A\.v: .*nullable/],
    ['a default of the wrong type', () => one({ n: integer().default(loose('x')) }), /^A\.n: .*default/],
    [
      'a null default on a required column',
      () => one({ n: text().default(loose(null)) }),
      /^A\.n: .*default/,
    ],
    [
      'a default on a read-only column',
      () => one({ n: text().readOnly().default('') }),
      /^A\.n: .*defaultSql/,
    ],
    ['an empty SQL default', () => one({ n: text().defaultSql('') }), /^A\.n: .*defaultSql/],
    [
      'an SQL default that is no text',
      () => one({ n: text().defaultSql(loose(() => 1)) }),
      /^A\.n: .*defaultSql/,
    ],
    ['a length of 0', () => one({ n: text({ length: 0 }) }), /^A\.n: .*positive/],
    ['a scale past the precision', () => one({ n: numeric({ precision: 2, scale: 3 }) }), /^A\.n: .*scale/],
    ['an empty enumeration', () => one({ n: enumeration([]) }), /^A\.n: .*list of strings/],
    ['a bad array element', () => one({ n: array(text({ length: -1 })) }), /^A\.n: .*positive/],
    [
      'a unique over no column',
      () => one({ name: text() }, { unique: [{ columns: ['nme'] }] }),
      /^A: .*'name'/,
    ],
    ['a unique as a bare list', () => one({ n: text() }, { unique: [['n']] }), /^A: .*columns/],
    [
      'two uniques of one name',
      () => one({ m: text().unique({ name: 'u' }), n: text().unique({ name: 'u' }) }),
      /^A.*'u'/,
    ],
    [
      'a misspelt target',
      () => two({}, { a: belongsTo('a', { foreignKey: 'aId' }) }),
      /^B\.a: .*Did you mean 'A'/,
    ],
    ['no foreign key', () => two({ bs: hasMany('B', {}) }, {}), /^A\.bs: give foreignKey/],
    ['no options at all', () => two({}, { a: belongsTo('A', loose(undefined)) }), /^B\.a: give foreignKey/],
    ['a foreign key by its SQL name', () => children({ foreignKey: 'a_id' }), /^A\.bs: .*Did you mean 'aId'/],
    ['a foreign key of another type', () => two({}, { aId: bigint(), a: toA }), /^B\.a: .*same type/],
    ['a foreign key that is too short', () => two({ n: id }, { a: toA }), /^B\.a: .*\(id, n\)/],
    [
      'a foreign key that repeats a column',
      () => two({ n: id }, { a: belongsTo('A', { foreignKey: ['aId', 'aId'] }) }),
      /^B\.a: /,
    ],
    ['a read-only foreign key', () => two({}, { aId: integer().readOnly(), a: toA }), /^B\.a: .*read-only/],
    [
      'a misspelt inverse',
      () => two({ bs: hasMany('B', { inverse: 'aa' }) }, { a: toA }),
      /^A\.bs: .*Did you mean 'a'/,
    ],
    ['an inverse that is not there', () => children({ inverse: 'a' }), /^A\.bs: .*Add one to B/],
    [
      'an inverse over other columns',
      () => two({ bs: hasMany('B', { inverse: 'a', foreignKey: 'id' }) }, { a: toA }),
      /^A\.bs: .*same link/,
    ],
    ['one link mapped twice', () => two({}, { a: toA, again: toA }), /^B\.again: .*Keep one/],
    ['a misspelt option', () => children({ cascades: [] }), /^A\.bs: .*Did you mean 'cascade'/],
    [
      'an option of another kind',
      () => two({ b: hasOne('B', loose({ foreignKey: 'aId', orderBy: 'id' })) }, {}),
      /^A\.b: .*orderBy/,
    ],
    [
      'a flag that is no boolean',
      () => two({}, { a: belongsTo('A', loose({ foreignKey: 'aId', singleParent: 'false' })) }),
      /^B\.a: .*singleParent/,
    ],
    ['cascades as one string', () => children({ cascade: 'all, delete-orphan' }), /^A\.bs: .*list/],
    ['a misspelt cascade', () => children({ cascade: ['delete_orphan'] }), /^A\.bs: .*delete-orphan/],
    ['an unknown ON DELETE', () => children({ onDelete: 'CASCADE' }), /^A\.bs: .*cascade, set null/],
    [
      'sides that disagree about ON DELETE',
      () =>
        two(
          { bs: hasMany('B', { inverse: 'a', onDelete: 'cascade' }) },
          { a: belongsTo('A', { foreignKey: 'aId', onDelete: 'restrict' }) },
        ),
      /^(A\.bs|B\.a): .*onDelete/,
    ],
    [
      'SET NULL on a required column',
      () => two({}, { aId: integer(), a: belongsTo('A', { foreignKey: 'aId', onDelete: 'set null' }) }),
      /^B\.a: .*nullable/,
    ],
    [
      'orphans of a shared target',
      () => two({}, { a: belongsTo('A', { foreignKey: 'aId', cascade: ['delete-orphan'] }) }),
      /^B\.a: .*singleParent/,
    ],
    [
      'orphans over a join table',
      () => two({ bs: manyToMany('B', { ...joined, cascade: ['delete-orphan'] }) }, {}),
      /^A\.bs: .*singleParent/,
    ],
    [
      "passiveDeletes 'all' with a cascade",
      () => children({ cascade: ['all'], passiveDeletes: 'all' }),
      /^A\.bs: .*passiveDeletes: true/,
    ],
    ['an order by no column', () => children({ orderBy: 'idd' }), /^A\.bs: .*Did you mean 'id'/],
    ['a direction that is not nested', () => children({ orderBy: ['id', 'desc'] }), /^A\.bs: .*Nest/],
    ['an order as an object', () => children({ orderBy: { id: 'desc' } }), /^A\.bs: .*orderBy/],
    ['no join table', () => two({ bs: manyToMany('B', {}) }, {}), /^A\.bs: give through/],
    [
      'one join column for both ends',
      () => two({ bs: manyToMany('B', { ...joined, targetKey: 'a_id' }) }, {}),
      /^A\.bs: .*different/,
    ],
    [
      'join columns that did not trade places',
      () => two({ bs: manyToMany('B', joined) }, { as: manyToMany('A', joined) }),
      /^B\.as: .*trade places/,
    ],
    [
      'a join table that is an entity too',
      () => two({ bs: manyToMany('B', { ...joined, through: 'b' }) }, {}),
      /^A\.bs: .*'b'/,
    ],
  ])('%s', (_, entities, message) => {
    const error = refusal(() => defineSchema(loose(entities())))
    expect(error.code).toBe('invalid-schema')
    expect(error.message).toMatch(message)
  })

  test('the place is also in the fields of the error', () => {
    expect(refusal(() => defineSchema(children({ orderBy: 'x' })))).toMatchObject({
      entity: 'A',
      attribute: 'bs',
    })
  })

  test.each<[string, () => unknown, RegExp]>([
    ['defineSchema', () => defineSchema(loose([])), /object of entities/],
    ['its limits', () => defineSchema({}, { limits: { depth: 0 } }), /at least 1/],
    ['entity', () => defineSchema(one({}, { uniques: [] })), /Did you mean 'unique'/],
    ['text', () => text(loose({ lenght: 1 })), /Did you mean 'length'/],
    ['array', () => array(loose(text)), /takes a column/],
    ['custom', () => custom(text(), loose({})), /encode and decode/],
    ['createSession', () => createSession(loose({ A: entity({ id }) })), /defineSchema/],
  ])('a wrong argument of %s', (_, work, message) => {
    expect(refusal(work).message).toMatch(message)
  })
})

describe('names', () => {
  const schema = defineSchema({
    OrderLine: entity({
      lineID: id,
      unitPrice2: integer(),
      HTMLBody: text(),
      note: text().column('Note.Text'),
    }),
    Order: entity('order', { id, select: text() }, { schema: 'Sales' }),
  })

  test('are snake_case unless they are given, in the database and in the Tables type', async () => {
    const { rows, store, actions } = await openOn(schema)
    await store.dispatch(actions.add('OrderLine', { lineID: 1, unitPrice2: 2, HTMLBody: 'h', note: 'n' }))
    await store.dispatch(actions.add('Order', { id: 1, select: 's' }))
    await store.commit()
    expect(await rows('select line_id, unit_price2, htmlbody, "Note.Text" from order_line')).toEqual([
      '1 2 h n',
    ])
    expect(await rows('select id, "select" from "Sales"."order"')).toEqual(['1 s'])
    expectTypeOf<keyof Tables<typeof schema>['order_line']>().toEqualTypeOf<
      'line_id' | 'unit_price2' | 'htmlbody' | 'Note.Text'
    >()
    expectTypeOf<Selectable<Tables<typeof bookshop>['book_tag']>>().toEqualTypeOf<{
      book_id: number
      tag_id: number
    }>()
    expectTypeOf<{ name: string }>().toExtend<Insertable<Tables<typeof bookshop>['tag']>>()
  })

  test('that every object has are ordinary attributes', async () => {
    const schema = defineSchema({
      A: entity({ id, constructor: text().nullable(), toString: text().defaultSql(`'t'`) }),
    })
    const { rows, store, actions } = await openOn(schema)
    await store.dispatch(actions.add('A', loose({ id: 1 })))
    await store.commit()
    expect(await rows('select * from a')).toEqual(['1 null t'])
    await store.dispatch(actions.merge('A', loose({ id: 1, constructor: 'c' })))
    await store.commit()
    expect(await rows('select * from a')).toEqual(['1 c t'])
  })
})

describe('column modifiers', () => {
  test('each kind of default fills a column that is left out, and computed columns are read back', async () => {
    let calls = 0
    const schema = defineSchema({
      A: entity({
        id: uuid().primaryKey().generated(),
        fixed: integer().default(7),
        made: integer().default(() => ++calls),
        fromSql: text().defaultSql(`'sql'`),
        none: text().nullable(),
        twice: integer().computed('fixed * 2'),
        version: integer().version(),
      }),
    })
    const { store, actions } = await openOn(schema)
    const a = ref('A')
    const pending = await store.dispatch(actions.add(a, {}))
    expect(pending.read(a)).toStrictEqual({ fixed: 7, made: 1, none: null, version: 1 })
    expect((await store.flush()).read(a)).toMatchObject({ id: expect.any(String), fromSql: 'sql', twice: 14 })
    await store.dispatch(actions.update(a, { fixed: 8 }))
    expect((await store.flush()).read(a)).toMatchObject({ made: 1, twice: 16, version: 2 })
    expect(refusal(() => actions.update(a, loose({ twice: 1 }))).code).toBe('not-allowed')
  })

  test('a modifier leaves the column that it was called on as it was', () => {
    const name = text()
    const schema = defineSchema({ A: entity({ id, optional: name.nullable(), name }) })
    expect(refusal(() => createSession(schema).add('A', loose({ id: 1 }))).attribute).toBe('name')
  })
})

test('createTables adds only the tables that are missing, with their constraints', async () => {
  const { kysely, query, rows } = await openOn(
    bookshop,
    `insert into tag (name) values ('a'); drop table book_tag`,
  )
  await createTables(kysely, bookshop)
  expect(await rows('select name from tag')).toEqual(['a'])
  await expect(query('insert into book_tag values (9, 1)')).rejects.toThrow(/foreign key/)
  await expect(query(`insert into tag (name) values ('a')`)).rejects.toThrow(/tag_name_key/)
})
