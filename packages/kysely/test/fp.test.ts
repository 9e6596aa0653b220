import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import * as E from 'fp-ts/lib/Either.js'
import { pipe } from 'fp-ts/lib/function.js'
import * as TE from 'fp-ts/lib/TaskEither.js'
import { sql } from 'kysely'
import { createSession, ref, type Session, type VarveError } from 'varve'
import * as V from 'varve/fp'
import { describe, expect, expectTypeOf, it } from 'vitest'
import { actions, type Library, library, schema } from '../../core/test/history/library.js'

const empty = createSession(schema)

describe('the Either forms', () => {
  it('chain edits into a plan', () => {
    const kinds = pipe(
      empty,
      V.reduce(actions.add('Tag', { name: 'a' })),
      E.flatMap(V.attempt((session) => session.add('Author', { name: 'Ada' }))),
      E.flatMap(V.plan),
      E.map(({ steps }) => steps.map(({ kind }) => kind)),
    )
    expect(kinds).toEqual(E.right(['insert', 'insert']))
  })

  it('give a refusal as a Left, and let a bug be thrown', () => {
    expect(pipe(empty, V.reduce(actions.delete(ref('Tag'))))).toMatchObject({ left: { code: 'unknown-ref' } })
    expect(pipe(empty.add('Book', { title: 'x' }), V.plan)).toMatchObject({
      left: { code: 'not-null-violation' },
    })
    expect(() => V.attempt(JSON.parse)('{')).toThrow(SyntaxError)
  })
})

describe('the TaskEither forms', () => {
  it('run a unit of work as one pipe, and only when asked to', async () => {
    const { db, query, statements } = await library()
    const ran = statements.length
    const task = pipe(
      empty,
      V.transaction(db, (store) =>
        pipe(
          store.get('Author', 1),
          TE.flatMap(TE.fromNullable('no author' as const)),
          TE.tap((author) => store.dispatch(actions.add('Book', { title: 'Essays', author }))),
          TE.tap(() => store.flush()),
          TE.flatMap((author) => store.load(author, { books: true })),
          TE.map(({ books }) => books.map(({ id }) => id)),
        ),
      ),
    )
    expectTypeOf(task).toEqualTypeOf<
      TE.TaskEither<VarveError | 'no author', readonly [Session<Library>, number[]]>
    >()
    expect(statements).toHaveLength(ran)
    expect(await task()).toMatchObject({ right: [expect.anything(), [1, 2, 4]] })
    expect(await query('select title from book where id = 4')).toEqual([{ title: 'Essays' }])
  })

  it('edit when they are run, give the ref of a new object, and give bad data as a Left', async () => {
    const { db } = await library()
    const add = (name: string) =>
      pipe(
        empty,
        V.transaction(db, (store) => {
          store.add('Author', { name: 'Never run' })
          return pipe(
            store.add('Author', { name }),
            TE.tap((author) => store.update(author, (draft) => void (draft.name += '!'))),
            TE.flatMap((author) => store.read(author)),
            TE.map((author) => author.name),
          )
        }),
      )
    const task = add('Di')
    expectTypeOf(task).toEqualTypeOf<TE.TaskEither<VarveError, readonly [Session<Library>, string]>>()
    const { right } = (await task()) as E.Right<readonly [Session<Library>, string]>
    expect([right[0].identityMap.length, right[1]]).toEqual([1, 'Di!'])
    expect(await add(7 as never)()).toMatchObject({ left: { code: 'invalid-value' } })
  })

  it('commit a session that was built purely', async () => {
    const { db } = await library()
    const cy = ref('Author')
    const add = (name: string) =>
      pipe(
        empty,
        V.reduce(actions.batch([actions.add(cy, { name: 'Cy' }), actions.add('Tag', { name })])),
        TE.fromEither,
        TE.flatMap(V.commit(db)),
        TE.map((session) => session.read(cy).id),
      )()
    expect(await add('new')).toEqual(E.right(3))
    expect(await add('maths')).toMatchObject({ left: { code: 'unique-violation' } })
  })

  const endings: [string, (store: V.TaskStore<Library>) => TE.TaskEither<unknown, unknown>, unknown][] = [
    ["a Left of the caller's", () => TE.left('mine'), { left: 'mine' }],
    [
      'bad data',
      (store) => store.dispatch(() => actions.add('Tag', { name: 1 as never })),
      { left: { code: 'invalid-value' } },
    ],
    [
      'a failed commit',
      (store) => store.dispatch(actions.add('Tag', { name: 'maths' })),
      { left: { code: 'unique-violation' } },
    ],
    ['a bug', (store) => store.use(() => JSON.parse('{')), { thrown: 'SyntaxError' }],
  ]
  it.each(endings)('roll back and free the connection after %s', async (_, ending, expected) => {
    const { db, query, pool } = await library()
    const task = pipe(
      empty.add('Author', { name: 'Cy' }),
      V.transaction(db, (store) =>
        pipe(
          store.flush(),
          TE.flatMap(() => ending(store as never)),
        ),
      ),
    )
    expect(await task().catch((error) => ({ thrown: error.name }))).toMatchObject(expected as object)
    expect(pool!.idleCount).toBe(pool!.totalCount)
    expect(await query('select id from author')).toHaveLength(2)
  })

  it('retry after a serialization failure', async () => {
    const { db, query } = await library()
    let attempts = 0
    const rival = async () => ++attempts === 1 && query('update book set sold = 10 where id = 1')
    const sell = (store: V.TaskStore<Library>) =>
      pipe(
        store.find('Book', { where: { id: 1 } }),
        TE.tap(() => store.use(rival)),
        TE.flatMap(([book]) => store.dispatch(actions.update(book!, { sold: book!.sold + 1 }))),
        TE.flatMap(() => store.flush()),
        TE.flatMap(() => store.use((plain) => plain.execute((kysely) => sql`select 1`.execute(kysely)))),
      )
    await pipe(empty, V.transaction(db, sell, { isolation: 'repeatable read', retries: 1 }))()
    expect([attempts, await query('select sold from book where id = 1')]).toEqual([2, [{ sold: 11 }]])
  })
})

it.each(['core', 'kysely'])('keeps fp-ts and Redux out of the bundle of %s', async (name) => {
  const entry = fileURLToPath(new URL(`../../${name}/src/index.ts`, import.meta.url))
  const { metafile } = await build({
    entryPoints: [entry],
    bundle: true,
    write: false,
    metafile: true,
    platform: 'node',
    format: 'esm',
  })
  const packages = Object.keys(metafile.inputs).filter((path) => path.includes('node_modules'))
  expect(packages.some((path) => path.includes('immer'))).toBe(true)
  expect(packages.filter((path) => /fp-ts|redux/.test(path))).toEqual([])
})
