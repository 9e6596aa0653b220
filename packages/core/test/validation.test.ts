import * as v from 'valibot'
import {
  array,
  belongsTo,
  createSession,
  custom,
  defineSchema,
  deserialize,
  entity,
  hasMany,
  increment,
  integer,
  json,
  ref,
  serialize,
  text,
} from 'varve'
import { describe, expect, test } from 'vitest'
import { z } from 'zod'
import { refusal } from '../../../test/support/refusals.js'
import { openOn } from './harness.js'

const id = integer().primaryKey()
const LIBRARIES = {
  zod: [
    z.string().trim().min(2),
    z.object({ tags: z.array(z.string().max(3)), size: z.number().default(1) }),
  ],
  valibot: [
    v.pipe(v.string(), v.trim(), v.minLength(2)),
    v.object({ tags: v.array(v.pipe(v.string(), v.maxLength(3))), size: v.optional(v.number(), 1) }),
  ],
} as const

function shop(name: ReturnType<typeof text>, label: ReturnType<typeof json>) {
  return defineSchema({
    Shelf: entity({ id, name: name.nullable(), boxes: hasMany('Box', { inverse: 'shelf' }) }),
    Box: entity({ id, shelfId: integer(), label, shelf: belongsTo('Shelf', { foreignKey: 'shelfId' }) }),
  })
}
const one = (value: object) => createSession(defineSchema({ Cell: entity({ id, value: value as never }) }))
const [shelf, box] = [ref('Shelf', 'a'), ref('Box', 'a')]

describe.each(Object.entries(LIBRARIES))('a validator of %s', (_, [name, label]) => {
  const schema = shop(text().validate(name as never), json().validate(label as never))
  const session = createSession(schema)
    .add(shelf, { id: 1, name: ' ab ' })
    .add(box, { id: 1, shelf, label: { tags: [] } })

  test('gives the value to store', () => {
    const { shelf: owner, label } = deserialize(schema, serialize(session)).read(box, { shelf: true })
    expect([owner.name, label]).toEqual(['ab', { tags: [], size: 1 }])
    expect(session.update(shelf, { name: null }).read(shelf).name).toBe(null)
  })

  test('refuses a value on each way in, with its path', () => {
    const boxes = [{ id: 2, label: { tags: ['a', 'long'] } }]
    const inserting = (name: string) =>
      JSON.stringify({
        format: 'varve/changes',
        version: 1,
        rows: [{ entity: 'Shelf', key: { id: 2 }, before: null, after: { id: 2, name } }],
        links: [],
      })
    const ways = [
      ['boxes[0].label.tags[1]', () => session.add('Shelf', { id: 2, boxes })],
      [
        '[0].boxes[0].label.tags[1]',
        () => session.mergeAll('Shelf', [{ id: 2, boxes }], { allow: { boxes: { label: true } } }),
      ],
      ['name', () => session.update(shelf, { name: 'a ' })],
      [
        'label.tags[0]',
        () => session.update(box, (draft) => void (draft.label as { tags: string[] }).tags.push('long')),
      ],
      ['name', () => session.applyChanges(inserting('a'))],
      ['name', () => session.applyChanges(inserting(' ab'))],
    ] as const
    for (const [path, way] of ways) expect(refusal(way)).toMatchObject({ code: 'invalid-value', path })
    expect(refusal(ways[0][1])).toMatchObject({
      entity: 'Box',
      attribute: 'label',
      cause: [expect.anything()],
    })
  })

  test('leaves alone a stored row that breaks its rule', async () => {
    const { store, actions, rows } = await openOn(schema, "insert into shelf values (1, ' ')")
    const [found] = await store.find('Shelf', { where: { name: ' ' } })
    await store.dispatch(actions.merge('Shelf', found!))
    await store.dispatch(actions.update(found!, (draft) => void (draft.id = 2)))
    await store.commit()
    expect(await rows('select * from shelf')).toEqual(['2  '])
  })
})

test('a validator that could bend or miss a value is refused', () => {
  const ways = {
    'leave it as it is': [text().validate(z.string().transform((given) => `hashed ${given}`)), 'a'],
    async: [text().validate(z.string().refine(async () => true)), 'a'],
    'database works out': [integer().validate(z.number().min(0)), increment(-1)],
    'expected an integer': [integer().validate(z.number()), 1.5],
  } as const
  for (const [problem, [column, value]] of Object.entries(ways))
    expect(refusal(() => one(column).add('Cell', { id: 1, value } as never)).message).toContain(problem)
})

test('a mistake in the declaration is refused', () => {
  const checked = text().validate(z.email())
  const ways = [
    () => text().validate(/@/ as never),
    () => array(checked),
    () => custom(checked, { encode: String, decode: String }),
    () => one(checked.default('nobody')),
    () =>
      defineSchema({
        Node: entity({
          id,
          up: integer().validate(z.number()),
          parent: belongsTo('Node', { foreignKey: 'up' }),
        }),
      }),
  ]
  for (const way of ways) expect(refusal(way).code).toBe('invalid-schema')
})
