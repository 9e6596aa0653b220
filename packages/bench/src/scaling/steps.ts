// Small steps on a session must cost the same however much it holds.
import { strictEqual } from 'node:assert'
import { type Action, createSession, plan, ref, type Session } from 'varve'
import { connect } from 'varve/kysely'
import { bookFields, storedGraph } from '../data.ts'
import type { Database } from '../database.ts'
import { collectGarbage, median } from '../measure.ts'
import { actions, GRAPH, openKysely, schema } from '../schema.ts'
import type { Growth } from './growth.ts'

type Held = Session<typeof schema>

const ROUNDS = 9
const REPEATS = 200
const STEPS = ['edit', 'plan of one change', 'savepoint', 'rollback', 'commit'] as const

export async function* stepGrowth(database: Database): AsyncIterable<Growth> {
  await database.reset(storedGraph(10_000))
  const kysely = openKysely(database.url)
  const db = connect(kysely)
  const sessions: Held[] = []
  for (const limit of [100, 10_000]) {
    const [loaded] = await db.find(createSession(schema), 'Author', { include: GRAPH, limit })
    sessions.push(await db.commit(loaded))
  }
  let edits = 0

  /** The mean time of each step. A savepoint, a rollback and a commit each have one edit to deal with. */
  async function round(held: Held): Promise<number[]> {
    const totals = STEPS.map(() => 0)
    const timed = async <T>(step: (typeof STEPS)[number], work: () => T | Promise<T>): Promise<T> => {
      const start = performance.now()
      const started = work()
      const result = started instanceof Promise ? await started : started
      totals[STEPS.indexOf(step)]! += performance.now() - start
      return result
    }
    for (let repeat = 0; repeat < REPEATS; repeat++) {
      const book = held.lookUp('Book', repeat + 1)!
      const retitle = (session: Held): Held => session.update(book, { title: `Edition ${edits++}` })
      const edited = await timed('edit', () => retitle(held))
      strictEqual((await timed('plan of one change', () => plan(edited))).steps.length, 1)
      const nested = await timed('savepoint', () => db.savepoint(edited))
      const undone = await timed('rollback', () => db.rollback(nested))
      const again = retitle(undone)
      await timed('commit', () => db.commit(again))
    }
    return totals.map((total) => total / REPEATS)
  }

  const rounds: number[][][] = [[], []]
  for (let count = 0; count < ROUNDS; count++)
    for (const [size, held] of sessions.entries()) rounds[size]!.push(await round(held))
  await kysely.destroy()
  for (const [at, step] of STEPS.entries()) {
    const [smallMs, largeMs] = rounds.map((times) => median(times.map((each) => each[at]!)))
    yield { name: `${step}, 1,000 → 100,000 objects loaded`, smallMs: smallMs!, largeMs: largeMs!, most: 2 }
  }
}

/** A call for each edit must cost little more than one call for all. */
export async function dispatchGrowth(database: Database): Promise<Growth> {
  await database.reset(storedGraph(1000))
  const kysely = openKysely(database.url)
  async function edit(isBatch: boolean): Promise<number> {
    const store = connect(kysely).open(schema)
    const books = await store.find('Book')
    const retitle = (book: (typeof books)[number]): Action =>
      actions.update(book, { title: `${book.title}, revised` })
    await collectGarbage()
    const start = performance.now()
    if (isBatch) await store.dispatch(actions.batch(books.map(retitle)))
    else for (const book of books) await store.dispatch(retitle(book))
    const ms = performance.now() - start
    strictEqual(store.getState().dirty.length, books.length)
    await store.close()
    return ms
  }
  const [batch, each]: [number[], number[]] = [[], []]
  for (let count = 0; count < ROUNDS; count++) {
    batch.push(await edit(true))
    each.push(await edit(false))
  }
  await kysely.destroy()
  return {
    name: '3,000 edits, one batch → a dispatch each',
    smallMs: median(batch),
    largeMs: median(each),
    most: 2,
  }
}

export async function appendGrowth(): Promise<Growth> {
  async function append(count: number): Promise<number> {
    const author = ref('Author')
    let session = createSession(schema).add(author, {
      name: 'A',
      email: 'a',
      born: '1970-01-01',
      profile: { country: '', tags: [] },
    })
    const book = { ...bookFields(0), author }
    await collectGarbage()
    const start = performance.now()
    for (let index = 0; index < count; index++) session = session.add('Book', book)
    const ms = performance.now() - start
    strictEqual(session.read(author, { books: true }).books.length, count)
    return ms
  }
  const times: number[][] = [[], []]
  for (let count = 0; count < ROUNDS; count++)
    for (const [size, children] of [10_000, 100_000].entries()) times[size]!.push(await append(children))
  return {
    name: 'append to one parent, 10,000 → 100,000 calls',
    smallMs: median(times[0]!),
    largeMs: median(times[1]!),
    most: 13,
  }
}
