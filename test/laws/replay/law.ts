// A recorded run replays after harmless edits, and never after a changed write. Whatever a replay answers is what a
// real database answers: each edited run is also made on one, which is the oracle.
import assert from 'node:assert/strict'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { sql } from 'kysely'
import { connect, createTables } from 'varve/kysely'
import { openFixture } from 'varve/testing'
import { emptyDatabase } from '../../support/engines.js'
import type { Law } from '../law.js'
import { Random } from '../random.js'
import { areIndependent, editMove, fenceMove, type Loose, type Move, readMove } from './moves.js'
import { schema, seedStatements, TABLES } from './shop.js'

interface Transaction {
  readonly moves: readonly Move[]
  readonly commits: boolean
}

interface Run {
  readonly transactions: readonly Transaction[]
  /** The seed of how each move is said. */
  readonly manner: number
  readonly changed?: Move
}

const UNDO = new Error('Roll back.')

/** Without generated keys, which depend on the order of the inserts, and so without the order of lists. */
function essence(value: Loose): Loose {
  if (Array.isArray(value)) return value.map((item) => JSON.stringify(essence(item))).sort()
  if (typeof value !== 'object' || value === null) return value
  const isNewKey = (name: string): boolean => /id$/i.test(name) && value[name] > 100
  return Object.fromEntries(
    Object.keys(value)
      .sort()
      .map((name) => [name, isNewKey(name) ? 'new' : essence(value[name])]),
  )
}

/** Adds what each move saw to `seen`, so that it is there after a failure too. */
async function play(
  db: Loose,
  { transactions, manner, changed }: Run,
  seen: unknown[] = [],
): Promise<unknown[]> {
  const random = new Random(manner)
  for (const { moves, commits } of transactions) {
    const work = async (store: Loose): Promise<void> => {
      for (const [at, move] of moves.entries()) {
        // Until a delete is flushed its object can still be had, so a read that flushes would change what this move sees.
        // And a new row that a delete takes is inserted, and uses up a key, only if something flushes between the two.
        const restsOnFlush = (other: Move): boolean =>
          other.text.startsWith('delete') || (other.text.startsWith('add') && move.text.startsWith('delete'))
        if (moves.slice(0, at).some((other) => restsOnFlush(other) && !areIndependent(other, move)))
          await store.flush()
        const saw = await move.run(store, random, move === changed)
        // Twins have one rank, so under a limit either may be the one that is read.
        seen.push([move.text, essence(/"orderBy"/.test(move.text) ? withoutTwinsInsides(saw) : saw)])
      }
      if (commits) return
      await store.flush()
      throw UNDO
    }
    await db
      .transaction(schema, work)
      .catch((error: unknown) => (error === UNDO ? undefined : Promise.reject(error)))
  }
  return seen
}

function withoutTwinsInsides(value: Loose): Loose {
  if (typeof value !== 'object' || value === null) return value
  if (/^twin$/i.test(value.name)) return value.name
  return Array.isArray(value)
    ? value.map(withoutTwinsInsides)
    : Object.fromEntries(Object.entries(value).map(([name, item]) => [name, withoutTwinsInsides(item)]))
}

function runOf(random: Random): Run {
  let rank = 0
  const moveOf = (): Move =>
    random.chance(0.45)
      ? readMove(random)
      : (random.chance(0.88) ? editMove : fenceMove)(random, (rank += 10))
  const transactions = Array.from({ length: random.between(1, 3) }, () => ({
    moves: Array.from({ length: random.between(2, 7) }, moveOf),
    commits: random.chance(0.85),
  }))
  return { transactions, manner: random.between(1, 1e9) }
}

/** Swaps neighbours where `maySwap` lets it, and says every move anew. */
function rearranged(
  { transactions }: Run,
  random: Random,
  maySwap: (a: Move, b: Move) => boolean,
  extraReads = 0,
): Run {
  const each = ({ moves: given, commits }: Transaction): Transaction => {
    const moves = [...given]
    for (let swaps = 0; swaps < 30; swaps++) {
      const at = random.between(1, moves.length - 1)
      if (maySwap(moves[at - 1]!, moves[at]!)) moves.splice(at - 1, 2, moves[at]!, moves[at - 1]!)
    }
    for (let count = 0; count < extraReads; count++)
      moves.splice(random.between(0, moves.length), 0, readMove(random))
    return { moves, commits }
  }
  return { transactions: transactions.map(each), manner: random.between(1, 1e9) }
}

function described({ transactions, changed }: Run): string {
  return transactions
    .map(({ moves, commits }) =>
      [
        ...moves.map((move) => `  ${move.text}${move === changed ? ' (changed)' : ''}`),
        commits ? 'commit' : 'rollback',
      ].join('\n'),
    )
    .join('\n')
}

export const law: Law = {
  name: 'replay',
  quickCases: 40,
  async open(servers) {
    const folder = mkdtempSync(join(tmpdir(), 'varve-replay-'))
    const file = join(folder, 'run.json')
    const [sqlite, postgres] = [
      await emptyDatabase('sqlite', {}),
      await emptyDatabase('postgres', { serverUrl: servers.postgres }),
    ]
    for (const { kysely } of [sqlite, postgres]) await createTables(kysely, schema)

    return {
      async check(random) {
        const { kysely } = random.chance(0.15) ? postgres : sqlite
        const query = async (text: string): Promise<Loose[]> => (await sql.raw(text).execute(kysely)).rows
        const numbered = ['author', 'book', 'review', 'note']
        const statements = [
          'update author set favourite_id = null',
          ...TABLES.map((table) => `delete from ${table}`),
          ...seedStatements(random),
          ...numbered.map((table) =>
            kysely === postgres.kysely
              ? `alter table ${table} alter id restart with 101`
              : `update sqlite_sequence set seq = 100 where name = '${table}'`,
          ),
        ]
        const seeded = async (): Promise<Loose> => {
          for (const statement of statements) await query(statement)
          return connect(kysely)
        }
        const contents = async (): Promise<unknown> => {
          const tables = []
          for (const table of TABLES) tables.push(essence(await query(`select * from ${table}`)))
          return tables
        }
        const under = async (mode: 'record' | 'replay', run: Run, seen: unknown[] = []): Promise<void> => {
          const fixture = await openFixture(file, { schema, mode, match: 'writes', database: seeded })
          await play(fixture.db, run, seen)
          await fixture.close()
        }

        const original = runOf(random)
        await under('record', original)
        const recorded = JSON.stringify(await contents())
        const judge = async (run: Run, mustReplay: boolean): Promise<void> => {
          const seen: unknown[] = []
          const failure = await under('replay', run, seen).then(
            () => undefined,
            (error: Loose) => error,
          )
          const story = `Recorded:\n${described(original)}\n\nReplayed:\n${described(run)}\n\n${failure?.message ?? ''}`
          const real: unknown[] = []
          const realFailure = await play(await seeded(), run, real).then(
            () => undefined,
            (error: Loose) => error,
          )
          const isSame = realFailure === undefined && JSON.stringify(await contents()) === recorded
          assert.ok(
            failure === undefined ||
              failure.code === 'replay-divergence' ||
              failure.code === realFailure?.code,
            `The replay broke.\n${story}`,
          )
          assert.ok(failure === undefined || !mustReplay, `A harmless edit does not replay.\n${story}`)
          assert.ok(
            failure !== undefined || isSame,
            `It replays, though a database ends with other rows.\n${story}`,
          )
          if (run.changed === undefined)
            assert.deepEqual(
              seen.slice(0, real.length),
              real.slice(0, seen.length),
              `The replay guessed.\n${story}\n${JSON.stringify(seen)}\n${JSON.stringify(real)}`,
            )
        }
        await judge(rearranged(original, random, areIndependent), true)
        await judge(
          rearranged(
            original,
            random,
            (a, b) => areIndependent(a, b) || a.writes.length === 0 || b.writes.length === 0,
            random.between(0, 1),
          ),
          false,
        )
        const edits = original.transactions.flatMap(({ moves }) =>
          moves.filter(({ writes }) => writes.length > 0 && writes[0] !== '*'),
        )
        if (edits.length > 0)
          await judge({ ...rearranged(original, random, areIndependent), changed: random.pick(edits) }, false)
      },
      async close() {
        for (const { kysely } of [sqlite, postgres]) await kysely.destroy()
        rmSync(folder, { recursive: true })
      },
    }
  },
}
