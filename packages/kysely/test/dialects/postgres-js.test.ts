import { PostgresJSDialect } from 'kysely-postgres-js'
import postgres3 from 'postgres'
import postgres4 from 'postgres-4'
import { belongsTo, defineSchema, entity, integer, text } from 'varve'
import { Kysely } from 'kysely'
import { compareSchema, connect, createTables, type Database } from 'varve/kysely'
import { describe, expect, onTestFinished, test } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import type { AnyTables } from '../../../../test/support/engines.js'
import { failureOf } from '../../../../test/support/refusals.js'
import { expectSamples, insert } from './support.js'

const schema = defineSchema({
  Team: entity({ id: integer().primaryKey(), shortName: text().nullable().unique() }),
  Player: entity({
    id: integer().primaryKey(),
    teamId: integer(),
    team: belongsTo('Team', { foreignKey: 'teamId' }),
  }),
})

describe.each([
  [3, postgres3],
  [4, postgres4 as unknown as typeof postgres3],
])('postgres.js %i', (_, postgres) => {
  /** Varve runs on postgres.js, and `query` on a connection of `pg`. */
  async function database() {
    const other = await testDatabase()
    const driver = postgres(other.url!, { onnotice: () => {} })
    const kysely = new Kysely<AnyTables>({ dialect: new PostgresJSDialect({ postgres: driver }) })
    onTestFinished(() => driver.end({ timeout: 0 }))
    return { ...other, kysely, db: connect(kysely) as Database }
  }

  test('keeps every value, in batches and alone', async () => {
    await expectSamples(await database())
  })

  test('gives violations their attribute and constraint', async () => {
    const on = await database()
    await createTables(on.kysely, schema)
    expect(await compareSchema(on.kysely, schema)).toEqual([])
    await insert(on, schema, 'Team', [{ id: 1, shortName: 'a' }])
    expect(await failureOf(insert(on, schema, 'Team', [{ id: 2, shortName: 'a' }]))).toMatchObject({
      code: 'unique-violation',
      entity: 'Team',
      attribute: 'shortName',
      constraint: 'team_short_name_key',
    })
    expect(await failureOf(insert(on, schema, 'Player', [{ id: 1, teamId: 9 }]))).toMatchObject({
      code: 'foreign-key-violation',
      constraint: 'player_team_id_fkey',
    })
    await on.query('alter table team alter short_name set not null')
    expect(await failureOf(insert(on, schema, 'Team', [{ id: 3 }]))).toMatchObject({
      code: 'not-null-violation',
      attribute: 'shortName',
    })
  })
})
