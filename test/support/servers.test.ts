import { createConnection } from 'mysql2/promise'
import { expect, inject, onTestFinished, test } from 'vitest'
import { createMariaDbDatabase } from './mariadb.js'
import { startPgBouncer } from './pgbouncer.js'
import { createPostgresDatabase, runOnPostgres, startPostgres } from './postgres.js'

test('PostgreSQL recovers its data after a crash', async () => {
  const server = await startPostgres()
  onTestFinished(server.stop)
  const url = await server.createDatabase()
  await runOnPostgres(url, 'create table kept ()')
  await server.crash()
  await expect(runOnPostgres(url, 'table kept')).rejects.toThrow()
  await server.restart()
  await runOnPostgres(url, 'table kept')
})

test('a server that cannot start says why', async () => {
  await expect(startPostgres({ no_such_setting: 'on' })).rejects.toThrow(/no_such_setting/)
})

test('PgBouncer leads to the database it was given', async ({ skip }) => {
  const url = await createPostgresDatabase(inject('postgresUrl'))
  await runOnPostgres(url, 'create table kept ()')
  const pooler = await startPgBouncer(url)
  if (!pooler) return skip()
  onTestFinished(pooler.stop)
  await runOnPostgres(pooler.url, 'table kept')
})

test('a new MariaDB database is utf8mb4', async ({ skip }) => {
  const serverUrl = inject('mariadbUrl')
  if (!serverUrl) return skip()
  const connection = await createConnection(await createMariaDbDatabase(serverUrl))
  onTestFinished(() => connection.end())
  const [rows] = await connection.query('select @@character_set_database as charset')
  expect(rows).toEqual([{ charset: 'utf8mb4' }])
})
