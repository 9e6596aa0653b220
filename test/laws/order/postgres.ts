// Checks the interpreter itself: PostgreSQL must agree with it on statements in a random order, and on the plan.
import assert from 'node:assert/strict'
import { Kysely, PostgresDialect, sql } from 'kysely'
import pg from 'pg'
import type { Session } from 'varve'
import { connect } from 'varve/kysely'
import { createPostgresDatabase } from '../../support/postgres.js'
import type { Random } from '../random.js'
import { Interpreter, type Row, type Values, violationOf } from './interpreter.js'
import { ddlOf } from './layout.js'
import type { Scenario } from './scenario.js'
import { writesOf } from './search.js'

type Database = Kysely<Record<string, Values>>

const EMPTY_SCHEMA = `begin; drop schema public cascade; create schema public;
  create function bump() returns trigger language plpgsql as $$ begin new.version := old.version + 1; return new; end $$;
  create function echo() returns trigger language plpgsql as $$ begin new.echo := new.u; return new; end $$`

function textOf(table: string, values: Values): string {
  return `${table} ${JSON.stringify(Object.entries(values).sort())}`
}

async function assertSameRows(database: Database, interpreter: Interpreter): Promise<void> {
  const held: string[] = []
  for (const { name } of interpreter.layout.tables)
    for (const values of await database.selectFrom(name).selectAll().execute())
      held.push(textOf(name, values))
  const expected = [...interpreter.rows.values()].map(({ table, values }) => textOf(table.name, values))
  assert.deepEqual(held.sort(), expected.sort(), 'PostgreSQL and the interpreter hold different rows')
}

/** Whether the database accepts the work. If not, the transaction goes on without it. */
async function accepts(database: Database, work: () => Promise<unknown>): Promise<boolean> {
  await sql`savepoint attempt`.execute(database)
  try {
    await work()
    return true
  } catch (error) {
    if (!String((error as { code?: string }).code).startsWith('23')) throw error
    await sql`rollback to savepoint attempt`.execute(database)
    return false
  }
}

async function checkStatements(database: Database, scenario: Scenario, random: Random): Promise<void> {
  let interpreter = new Interpreter(scenario.layout, scenario.before)
  const matching = ({ table, values }: Row) =>
    sql.raw<boolean>(table.key.map((name) => `${name} = ${values[name]}`).join(' and '))
  for (const { thing, verb, values, run } of random.shuffled(writesOf(scenario))) {
    const [row, table] = [interpreter.rows.get(thing.name), thing.table.name]
    // A row whose new parent is never inserted has no values to write.
    if ((verb !== 'insert' && row === undefined) || Object.values(values).includes(undefined as never))
      continue
    const statement =
      verb === 'insert'
        ? database.insertInto(table).values(values)
        : verb === 'update'
          ? database.updateTable(table).set(values).where(matching(row!))
          : database.deleteFrom(table).where(matching(row!))
    const isAccepted = await accepts(database, () => statement.execute())
    let next = interpreter.copy()
    let violation = violationOf(() => run(next))
    // A cascade takes its rows in an order of the server's own, which may decide whether it meets a RESTRICT.
    for (let tries = 0; tries < 50 && isAccepted !== (violation === undefined); tries++) {
      next = interpreter.copy()
      next.rows = new Map(random.shuffled([...next.rows]))
      violation = violationOf(() => run(next))
    }
    assert.equal(
      isAccepted,
      violation === undefined,
      `${verb} of ${thing.name}: the interpreter says ${violation?.message}`,
    )
    if (isAccepted) interpreter = next
  }
  await assertSameRows(database, interpreter)
  const commits = await accepts(database, () => sql`set constraints all immediate`.execute(database))
  assert.equal(
    commits,
    violationOf(() => interpreter.commit()) === undefined,
    'They disagree about the commit',
  )
}

export async function openPostgres(serverUrl: string) {
  const pool = new pg.Pool({ connectionString: await createPostgresDatabase(serverUrl), max: 1 })
  const kysely: Database = new Kysely({ dialect: new PostgresDialect({ pool }) })
  const withRows = async ({ layout, before }: Scenario, work: (database: Database) => Promise<void>) => {
    const { tables, foreignKeys } = ddlOf(layout)
    const rows = before.map(
      ({ table, values }) =>
        `insert into ${table.name} (${Object.keys(values)}) values (${Object.values(values).map(String)})`,
    )
    await sql.raw([EMPTY_SCHEMA, ...tables, ...rows, 'commit', ...foreignKeys].join(';')).execute(kysely)
    const transaction = await kysely.startTransaction().execute()
    try {
      await work(transaction)
    } finally {
      await transaction.rollback().execute()
    }
  }
  return {
    checkStatements: (scenario: Scenario, random: Random) =>
      withRows(scenario, (database) => checkStatements(database, scenario, random)),
    /** `interpreter` has run the session's plan. */
    checkFlush: (scenario: Scenario, session: Session, interpreter: Interpreter) =>
      withRows(scenario, async (database) => {
        await connect(database).commit(session)
        await sql`set constraints all immediate`.execute(database)
        await assertSameRows(database, interpreter)
      }),
    close: () => kysely.destroy(),
  }
}
