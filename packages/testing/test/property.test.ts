import { readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import fc from 'fast-check'
import {
  type Action,
  createSession,
  type Handle,
  increment,
  plan,
  type Plan,
  reduce,
  ref,
  serialize,
  type Session,
  VarveError,
} from 'varve'
import type { Database } from 'varve/kysely'
import { expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { varve } from '../../cli/test/command.js'
import { actions, record, replay, schema, scratchFile } from './shop.js'

const numRuns = Number(process.env['VARVE_PROPERTY_RUNS'] ?? 25)
const TIMEOUT_MS = 120_000 + numRuns * 1000

type Shop = Session<typeof schema>
interface Dice {
  readonly a: number
  readonly b: number
  readonly text: string
}

function pick<E extends 'Author' | 'Book' | 'Tag'>(session: Shop, entity: E, number: number): Handle<E> {
  const all = session.readAll(entity)
  return (all[number % all.length] ?? ref(entity, 'missing')) as Handle<E>
}

const email = (number: number) => (number % 3 === 0 ? null : `user${number}@example.com`)

const EDITS: Record<string, (session: Shop, dice: Dice) => Action> = {
  addAuthor: (_, { a, text }) =>
    actions.add('Author', { name: text, email: email(a), books: [{ title: text, price: '1.50' }] }),
  addBook: (session, { a, text }) => actions.add('Book', { title: text, author: pick(session, 'Author', a) }),
  addTag: (_, { a }) => actions.merge('Tag', { name: `tag ${a % 3}` }),
  rename: (session, { a, b, text }) =>
    actions.update(pick(session, 'Author', a), { name: text, email: email(b) }),
  raise: (session, { a }) => actions.update(pick(session, 'Book', a), { price: increment('0.25') }),
  move: (session, { a, b }) => actions.link(pick(session, 'Author', a), 'books', pick(session, 'Book', b)),
  orphan: (session, { a }) => actions.unlink(pick(session, 'Book', a), 'author'),
  tag: (session, { a, b }) => actions.link(pick(session, 'Book', a), 'tags', pick(session, 'Tag', b)),
  remove: (session, { a, b }) => actions.delete(pick(session, b % 2 ? 'Author' : 'Book', a)),
  merge: (_, { a, text }) => actions.merge('Author', { id: a, name: text, books: [{ title: text }] }),
  mergeBy: (_, { a, text }) =>
    actions.merge('Author', { email: `user${a}@example.com`, name: text }, { by: { Author: 'email' } }),
  expunge: (session, { a }) => actions.expunge(pick(session, 'Author', a)),
  expire: (session, { a }) => actions.expire(pick(session, 'Book', a)),
  undo: () => actions.undo(),
}
const CALLS: Record<string, (db: Database, session: Shop, dice: Dice) => Promise<Shop>> = {
  find: async (db, session) => (await db.find(session, 'Author', { include: { books: { tags: true } } }))[0],
  findBooks: async (db, session) => (await db.find(session, 'Book', { lock: 'update' }))[0],
  get: async (db, session, { a }) => (await db.get(session, 'Author', a))[0],
  flush: (db, session) => db.flush(session),
  commit: (db, session) => db.commit(session),
  rollback: (db, session) => db.rollback(session),
  savepoint: (db, session) => db.savepoint(session),
  release: (db, session) => db.releaseSavepoint(session),
  rollbackSavepoint: (db, session) => db.rollbackSavepoint(session),
}

const moves = fc.array(
  fc.record({
    name: fc.constantFrom(...Object.keys(EDITS), ...Object.keys(CALLS), 'find', 'flush', 'commit'),
    a: fc.nat(5),
    b: fc.nat(5),
    text: fc.string({ unit: fc.constantFrom('a', '"', '\\', '\n', '~1', '<', 'é', '😀'), maxLength: 4 }),
    isOutside: fc.boolean(),
  }),
  { minLength: 8, maxLength: 30, size: 'max' },
)
type Moves = typeof moves extends fc.Arbitrary<infer T> ? T : never

/** Anonymous refs differ between runs, so they are numbered as they appear. */
function comparable(value: unknown): unknown {
  const numbers = new Map<string, number>()
  const text = JSON.stringify(value).replace(
    /(?<=Author|Book|Tag)~[0-9a-z-]+/g,
    (token) => `~${numbers.get(token) ?? numbers.set(token, numbers.size).get(token)}`,
  )
  return JSON.parse(text)
}

const contentOf = (session: Shop) => JSON.parse(serialize(session))

/** With `mayLeave`, some edits are made outside any store. */
async function play(db: Database, all: Moves, mayLeave: boolean) {
  const plans: Plan[] = []
  const errors: string[] = []
  db.on(schema, 'afterFlush', ({ plan }) => plans.push(plan))
  let [session] = await db.find(createSession(schema, { undoLimit: 3 }), 'Author')
  for (const move of all) {
    try {
      const edit = EDITS[move.name]?.(session, move)
      if (edit === undefined) session = await CALLS[move.name]!(db, session, move)
      else session = mayLeave && move.isOutside ? reduce(session, edit) : await db.dispatch(session, edit)
    } catch (error) {
      if (!(error instanceof VarveError) || error.code === 'replay-divergence') throw error
      errors.push(error.code)
      if (move.name in CALLS && error.code !== 'no-savepoint') session = await db.rollback(session)
    }
  }
  session = await db.commit(session).catch(() => db.rollback(session))
  return { session: contentOf(session), plans, errors }
}

/** Follows the format as the manual gives it, with the public reducer. Undefined if the run has forks or snapshots. */
function fold(file: string) {
  let session: Shop | undefined
  const plans: Plan[] = []
  for (const { session: number, from, action, needs = [], batches, overwrite, results } of JSON.parse(
    readFileSync(file, 'utf8'),
  ).steps) {
    if (number === undefined) continue
    if (from !== undefined && session !== undefined) return undefined
    session ??= createSession(schema, from.settings)
    if (results !== undefined) plans.push(plan(session))
    if (results !== undefined) session = reduce(session, { type: 'varve/flushed', payload: { results } })
    else if (batches !== undefined)
      session = reduce(session, { type: 'varve/loaded', payload: { needs, batches, overwrite } })
    else if (action !== undefined) session = reduce(session, action)
  }
  return { session: contentOf(session!), plans }
}

test(
  'any recorded run replays to an equal session and equal plans, also after a trip through JSON',
  { timeout: TIMEOUT_MS },
  async () => {
    const { db, query } = await testDatabase(schema)
    const folder = dirname(scratchFile())
    const files: string[] = []
    let folded = 0
    await fc.assert(
      fc.asyncProperty(moves, fc.constantFrom('inside', 'outside', 'redacted'), async (all, way) => {
        await query(`delete from book_tag; delete from book; delete from author; delete from tag;
        insert into author (id, name, email) values (1, 'Ada', 'user1@example.com'), (2, 'Mary', null);
        insert into book (id, title, author_id) values (1, 'Notes', 1), (2, 'Letters', 1), (3, 'Mechanism', 2);
        insert into tag values ('tag 0'); insert into book_tag values (1, 'tag 0');
        select setval(pg_get_serial_sequence('author', 'id'), 10), setval(pg_get_serial_sequence('book', 'id'), 10)`)
        const file = join(folder, `${files.length}.json`)
        files.push(file)
        const work = (handle: Database) => play(handle, all, way === 'outside')
        const redact = way === 'redacted' ? { Author: { email: true } } : {}
        const recorded = await record(file, work, { database: () => db, redact })
        const hide = (value: unknown) =>
          way === 'redacted'
            ? JSON.stringify(comparable(value)).replace(/user\d@example.com|redacted-\d+/g, 'hidden')
            : comparable(value)
        expect(hide(await replay(file, work, { redact }))).toEqual(hide(recorded))
        writeFileSync(file, JSON.stringify(JSON.parse(readFileSync(file, 'utf8'))))
        expect(hide(await replay(file, work, { redact }))).toEqual(hide(recorded))
        const alone = fold(file)
        if (alone === undefined) return
        folded++
        expect(hide(alone)).toEqual(hide({ session: recorded.session, plans: recorded.plans }))
      }),
      { numRuns, seed: 20240310 },
    )
    expect(folded).toBeGreaterThan(numRuns / 10)
    expect(await varve(['replay', ...files])).toMatchObject({ code: 0, stderr: '' })
  },
)
