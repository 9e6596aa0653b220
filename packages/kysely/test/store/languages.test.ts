import { sql } from 'kysely'
import { createSession, defineSchema, entity, integer, text } from 'varve'
import { expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { failureOf } from '../../../../test/support/refusals.js'

const schema = defineSchema({
  Host: entity('host', {
    id: integer().primaryKey(),
    name: text().nullable().unique({ name: 'host_name' }),
    port: text().nullable(),
  }),
})
const empty = createSession(schema)

test('PostgreSQL: no message holds a value, however the server marks it', async () => {
  const { db } = await testDatabase()
  const messageOf = async (statement: string) =>
    (await failureOf(db.execute(empty, (own) => sql.raw(statement).execute(own)))).message
  // The test server has no translations.
  const raise = (message: string) => `do $$ begin raise '${message}' using errcode = '22P02'; end $$`
  for (const statement of [
    raise('ungültige Eingabesyntax für Typ inet: »secret«'),
    raise('syntaxe en entrée invalide pour le type inet : « secret »'),
    raise('"secret"は型inetの入力構文として不正です'),
    raise('invalid input syntax for type inet: secret'),
    `select ('secret & & ' || random())::tsquery`,
    `select 'secret "a" secret'::inet`,
  ]) {
    const message = await messageOf(statement)
    expect(message).toContain('SQLSTATE')
    expect(message).not.toContain('secret')
  }
  expect(await messageOf(`select 'secret'::inet`)).toContain('invalid input syntax for type inet')
})

test
  .runIf(availableEngines().includes('mysql'))
  .each(['en_US', 'de_DE', 'ja_JP', 'zh_CN', 'hu_HU', 'ru_RU', 'cs_CZ'])(
  'MariaDB in %s: errors name their column and constraint, and hold no value',
  async (language) => {
    const { db, query } = await testDatabase(undefined, { engine: 'mysql', mysql: { connectionLimit: 1 } })
    await query(`create table host (id int primary key, name varchar(40), port int not null,
      constraint host_name unique (name), constraint low_port check (port < 100))`)
    await query(`set lc_messages = '${language}'`)
    const name = `secret' for key 'secret`
    await db.commit(empty.add('Host', { id: 1, name, port: '1' }))
    for (const [values, expected] of [
      [
        { name, port: '1' },
        { code: 'unique-violation', attribute: 'name', constraint: 'host_name' },
      ],
      [{ port: null }, { code: 'not-null-violation', attribute: 'port' }],
      [{ port: '100' }, { code: 'check-violation', constraint: 'low_port' }],
      [{ port: `secret' secret` }, { code: 'database-error' }],
    ] as const) {
      const error = await failureOf(db.commit(empty.add('Host', { id: 2, ...values })))
      expect(error).toMatchObject(expected)
      expect(`${error.message} ${error.constraint}`).not.toContain('secret')
    }
  },
)
