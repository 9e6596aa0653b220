import { type Kysely, sql } from 'kysely'
import { belongsTo, createSession, defineSchema, entity, enumeration, integer, text } from 'varve'
import { createTables, type Tables } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'

const schema = defineSchema({
  Team: entity('team', {
    id: integer().primaryKey().generated(),
    name: text().unique(),
    state: enumeration(['open', 'clos\u00e9']).defaultSql("'open'"),
    captainId: integer().nullable(),
    captain: belongsTo('Player', { foreignKey: 'captainId' }),
  }),
  Player: entity('player', {
    id: integer().primaryKey().generated(),
    teamId: integer(),
    team: belongsTo('Team', { foreignKey: 'teamId' }),
  }),
})

describe.each(availableEngines().filter((engine) => engine !== 'pglite'))('createTables on %s', (engine) => {
  test('makes tables that refer to each other, with their constraints, and leaves them alone the second time', async () => {
    const { db, kysely, query } = await testDatabase(undefined, { engine })
    await (kysely as unknown as Kysely<Tables<typeof schema>>)
      .transaction()
      .execute((transaction) => createTables(transaction, schema))
    await db.commit(createSession(schema).add('Team', { name: 'a' }))
    await createTables(kysely, schema)
    expect(await query('select name, state from team')).toEqual([{ name: 'a', state: 'open' }])

    const faults = [
      ["insert into team (name) values ('a')", 'unique-violation'],
      ["insert into team (name, state) values ('b', 'Open')", 'check-violation'],
      ["insert into team (name, captain_id) values ('b', 9)", 'foreign-key-violation'],
      ['insert into player (team_id) values (9)', 'foreign-key-violation'],
      ['insert into player (team_id) values (null)', 'not-null-violation'],
    ] as const
    for (const [statement, code] of faults) {
      const attempt = db.transaction(schema, (store) =>
        store.execute((transaction) => sql.raw(statement).execute(transaction)),
      )
      expect((await failureOf(attempt)).code).toBe(code)
    }
  })
})
