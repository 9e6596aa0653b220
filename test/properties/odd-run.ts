// Runs odd steps on SQLite, and holds what the session says against the tables.
import { deepStrictEqual } from 'node:assert'
import Sqlite from 'better-sqlite3'
import { Kysely, SqliteDialect } from 'kysely'
import {
  changesOf,
  createActions,
  createSession,
  deserialize,
  diff,
  explain,
  invert,
  serialize,
  type Session,
  VarveError,
} from 'varve'
import { connect, createTables, type Database, type Store } from 'varve/kysely'
import { Random } from '../laws/random.js'
import { RELATIONS, ROWS, schema, TABLES, Walker } from './odd-steps.js'

type Row = Record<string, unknown>

/** These would mean that Varve wrote bad SQL, or misread its own output. */
const FAULTS = ['database-error', 'invalid-format', 'schema-mismatch']

async function unlessRefused<T>(work: () => Promise<T> | T): Promise<T | undefined> {
  try {
    return await work()
  } catch (error) {
    if (error instanceof VarveError && !FAULTS.includes(error.code)) return undefined
    throw error
  }
}

function open(sqlite: Sqlite.Database): { kysely: Kysely<unknown>; db: Database } {
  const kysely = new Kysely<unknown>({ dialect: new SqliteDialect({ database: sqlite }) })
  return { kysely, db: connect(kysely) as Database }
}

let image: Buffer | undefined

async function freshDatabase(): Promise<Sqlite.Database> {
  if (image === undefined) {
    const sqlite = new Sqlite(':memory:')
    await createTables(open(sqlite).kysely, schema)
    image = sqlite.exec(ROWS).serialize()
  }
  return new Sqlite(image)
}

function contentOf(sqlite: Sqlite.Database): string[] {
  return TABLES.flatMap((table) =>
    sqlite
      .prepare(`select * from ${table}`)
      .all()
      .map((row) => `${table} ${JSON.stringify(row)}`),
  ).sort()
}

/** Whatever state it is in, a session can be printed, compared and read, and stored unless it has flushed work. */
async function checkUsable({ session, refs }: Walker, before: Session): Promise<void> {
  String(session)
  explain(diff(before, session))
  for (const ref of refs.filter((each) => session.has(each as never))) {
    for (const name of Object.keys(RELATIONS[/^\w+/.exec(ref)![0]]!)) {
      session.history(ref as never, name as never)
      if (session.isLoaded(ref as never, name as never)) session.read(ref as never, { [name]: true } as never)
    }
  }
  const text = await unlessRefused(() => serialize(session))
  if (text === undefined) return
  const copy = deserialize(schema, text)
  deepStrictEqual([copy.new, copy.deleted.toSorted()], [session.new, session.deleted.toSorted()])
}

/** After a flush, each parent that the session shows is the one that the row names. */
function checkParents(session: Session, sqlite: Sqlite.Database): void {
  for (const task of session.readAll('Task' as never) as unknown as Row[]) {
    if (session.isExpired(task as never)) continue
    const row = sqlite.prepare('select * from task where id = ?').get(task['id']) as Row | undefined
    for (const name of ['project', 'owner']) {
      if (row === undefined || !session.isLoaded(task as never, name as never)) continue
      const parent = (session.read(task as never, { [name]: true } as never) as unknown as Row)[
        name
      ] as Row | null
      if (parent !== null && session.stateOf(parent as never) !== 'persistent') continue
      const named = row[`${name}_id`] === null ? null : [row['tenant'], row[`${name}_id`]]
      deepStrictEqual(
        parent && [parent['tenant'], parent['id']],
        named,
        `The ${name} of task ${String(task['id'])} is not its row's`,
      )
    }
  }
}

/** After a commit, the session loads the same members as a new one does. */
async function checkCollections({ store, log }: Walker, db: Database): Promise<void> {
  // A collection goes on showing a member that has left the session, until it expires.
  if (log.some((line) => /^(expunge|close|adopt|makeTransientToDetached)/.test(line)))
    await store.dispatch(createActions(schema).expireAll())
  const keys = (from: Store, related: unknown): string[] =>
    [related ?? []]
      .flat()
      .filter((each) => from.getState().stateOf(each as never) !== 'transient')
      .map((each) => JSON.stringify(each, ['tenant', 'id', 'n']))
      .sort()
  const load = async (from: Store): Promise<string[]> => {
    const lists: string[] = []
    for (const [entity, relations] of Object.entries(RELATIONS)) {
      const include = Object.fromEntries(Object.keys(relations).map((name) => [name, true]))
      for (const read of (await from.find(
        entity as never,
        { include, limit: 6 } as never,
      )) as unknown as Row[])
        for (const name in relations)
          lists.push(
            ...keys(from, read[name]).map((key) => `${entity} ${String(keys(from, read))}.${name} ${key}`),
          )
    }
    await from.rollback()
    return lists
  }
  deepStrictEqual(await load(store), await load(db.open(schema)))
}

/** On a copy of the database, the inverse of a commit's change set restores what was there before. */
async function checkInverse(
  session: Session,
  sqlite: Sqlite.Database,
  before: readonly string[],
): Promise<void> {
  const copy = new Sqlite(sqlite.serialize())
  const inverse = createActions(schema).applyChanges(invert(changesOf(session)))
  try {
    await open(copy).db.transaction(schema, (store) => store.dispatch(inverse))
    deepStrictEqual(contentOf(copy), before)
  } finally {
    copy.close()
  }
}

/** Throws at the first fault. Each step has a seed of its own, so a failing run can be shortened. */
export async function runOddSteps(options: number, seeds: readonly number[]): Promise<void> {
  const sqlite = await freshDatabase()
  const choice = new Random(options)
  const trackChanges = choice.chance(0.6)
  const settings = {
    trackChanges,
    autoflush: choice.chance(0.3),
    expireOnCommit: choice.chance(0.7),
    undoLimit: 3,
  }
  const { db } = open(sqlite)
  const walker = new Walker(db, createSession(schema, settings))
  let committed = contentOf(sqlite)
  try {
    for (const entity of Object.keys(RELATIONS)) if (choice.chance(0.8)) await walker.call('find', entity)
    for (const seed of [...seeds, undefined]) {
      const before = walker.session
      const result = await unlessRefused(() =>
        seed === undefined ? walker.call('commit') : walker.step(new Random(seed)),
      )
      if (seed === undefined || seed % 6 === 0) await checkUsable(walker, before)
      if (result === undefined) walker.log.push('  (refused, or no row)')
      else if (/^(flush|commit|savepoint)/.test(walker.log.at(-1)!)) checkParents(walker.session, sqlite)
      if (!walker.log.at(-1)!.startsWith('commit')) continue
      const content = contentOf(sqlite)
      if (trackChanges && String(content) !== String(committed))
        await checkInverse(walker.session, sqlite, committed)
      committed = content
    }
    if (walker.log.at(-1)!.startsWith('commit') || (await unlessRefused(() => walker.call('rollback'))))
      await checkCollections(walker, db)
  } catch (cause) {
    throw new Error([JSON.stringify(settings), ...walker.log].join('\n'), { cause })
  } finally {
    sqlite.close()
  }
}
