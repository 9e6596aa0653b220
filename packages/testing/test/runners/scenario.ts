// Four tests as a user would write them, of which the last two are meant to fail.
import Sqlite from 'better-sqlite3'
import { Kysely, SqliteDialect } from 'kysely'
import { createActions, defineSchema, entity, text } from 'varve'
import { connect, createTables } from 'varve/kysely'
import { fixtureDatabase } from 'varve/testing'

const schema = defineSchema({ Tag: entity({ name: text().primaryKey() }) })

async function database() {
  const kysely = new Kysely({ dialect: new SqliteDialect({ database: new Sqlite(':memory:') }) })
  await createTables(kysely, schema)
  return connect(kysely)
}

type Context = Parameters<typeof fixtureDatabase>[0]

async function scenario(context: Context, name: string, { adds = true, fails = false } = {}) {
  const db = await fixtureDatabase(context, `${process.env['FIXTURES']}/${name}.json`, { schema, database })
  if (adds)
    await db.transaction(schema, (store) => store.dispatch(createActions(schema).add('Tag', { name: 'a' })))
  if (fails) throw new Error('a failed assertion')
}

export function declareTests(
  test: (name: string, body: (context: Context) => Promise<void>) => unknown,
): void {
  test('records', (context) => scenario(context, 'passed'))
  test('replays', (context) => scenario(context, 'passed'))
  test('stops early', (context) => scenario(context, 'passed', { adds: false }))
  test('fails', (context) => scenario(context, 'failed', { fails: true }))
}
