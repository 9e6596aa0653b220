import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { type AddressInfo, connect as dial, createServer, type Socket } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { context, trace } from '@opentelemetry/api'
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base'
import { Kysely, sql } from 'kysely'
import pg from 'pg'
import { createSession, defineSchema, entity, integer } from 'varve'
import { connect, type ConnectOptions, type Database, type Store } from 'varve/kysely'
import { openFixture } from 'varve/testing'
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest'
import { testDatabase } from '../../../../test/support/database.js'
import { type AnyTables, dialectOn, POSTGRES_DIALECTS } from '../../../../test/support/engines.js'
import { freePort, LOOPBACK } from '../../../../test/support/host.js'
import { type PostgresServer, runOnPostgres, startPostgres } from '../../../../test/support/postgres.js'
import { codeOf } from '../../../../test/support/refusals.js'
import { kyselyOn } from './intercept.js'
import { column } from './library.js'

const schema = defineSchema({ Note: entity('note', { id: integer().primaryKey() }) })
const READ = { readOnly: true }
const SOON = { interval: 10, timeout: 60_000 }

let primary: PostgresServer
let standby: PostgresServer
beforeAll(async () => {
  primary = await startPostgres()
  standby = await primary.startStandby({ max_standby_streaming_delay: '0' })
  await runOnPostgres(
    primary.url,
    'create table note (id int primary key); create schema acme; create table acme.note (id int primary key)',
  )
})
afterAll(() => Promise.all([standby.stop(), primary.stop()]))

/** Where the store's transaction runs, and the notes that it sees. */
async function look(store: Store<typeof schema>): Promise<string> {
  const notes = await store.find('Note', { orderBy: 'id' })
  const [isStandby] = await store.execute((own) => column(own, 'select pg_is_in_recovery()'))
  return [isStandby ? 'standby' : 'primary', ...notes.map(({ id }) => id)].join(' ')
}

const write = (db: Database, id: number) => db.commit(createSession(schema).add('Note', { id }))

/** Stands before the standby, and passes nothing on while it is frozen. */
async function freezableProxy() {
  const proxy = { isFrozen: false, url: '', connections: 0 }
  const sockets: Socket[] = []
  const server = createServer((client) => {
    const behind = dial(standby.port, LOOPBACK)
    proxy.connections++
    client.on('data', (bytes) => proxy.isFrozen || behind.write(bytes))
    behind.pipe(client)
    for (const socket of [client, behind]) sockets.push(socket.on('error', () => undefined))
  })
  await once(server.listen(0, LOOPBACK), 'listening')
  proxy.url = Object.assign(new URL(standby.url), { port: (server.address() as AddressInfo).port }).href
  const stop = () => (server.close(), sockets.forEach((socket) => socket.destroy()))
  return Object.assign(proxy, { stop })
}

describe.each(POSTGRES_DIALECTS)('on the dialect of %s', (dialect) => {
  function open(url: string) {
    const pool = new pg.Pool({ connectionString: url, max: 2 })
    const statements: string[] = []
    const log = ({ query }: { query: { sql: string } }) => void statements.push(query.sql)
    const kysely = new Kysely<AnyTables>({ dialect: dialectOn(pool, dialect), log })
    onTestFinished(() => kysely.destroy())
    return Object.assign(kysely, { pool, statements })
  }

  async function cluster(options: ConnectOptions = {}) {
    const [main, replica, admin] = [open(primary.url), open(standby.url), open(standby.url)]
    // A machine under load must not look like a replica that hangs.
    const handle = (more: ConnectOptions, on: Kysely<AnyTables> = main) =>
      connect(on, { replicas: [replica], replicaTimeoutMs: 60_000, ...more }) as Database
    async function catchUp() {
      await column(admin, 'select pg_wal_replay_resume()')
      // Its commit flushes the log.
      await column(main, `select pg_logical_emit_message(true, 'test', '')`)
      const [lsn] = await column(main, 'select pg_current_wal_flush_lsn()')
      await expect
        .poll(() => column(admin, `select pg_last_wal_replay_lsn() >= '${lsn}'`), SOON)
        .toEqual([true])
    }
    async function pause() {
      await column(admin, 'select pg_wal_replay_pause()')
      await expect
        .poll(() => column(admin, 'select pg_get_wal_replay_pause_state()'), SOON)
        .toEqual(['paused'])
    }
    await column(main, 'delete from note')
    await column(main, 'delete from acme.note')
    await catchUp()
    return { main, replica, admin, handle, db: handle(options), catchUp, pause }
  }

  test('only a read-only transaction goes to a replica, and not a serializable one', async () => {
    const { db, handle } = await cluster()
    expect(await db.transaction(schema, look)).toBe('primary')
    expect(await db.transaction(schema, look, READ)).toBe('standby')
    expect(await db.transaction(schema, look, { ...READ, isolation: 'repeatable read' })).toBe('standby')
    expect(await db.transaction(schema, look, { ...READ, isolation: 'serializable' })).toBe('primary')
    const reader = handle(READ)
    const [session, found] = await reader.execute(createSession(schema), (own) =>
      column(own, 'select pg_is_in_recovery()'),
    )
    await reader.close(session)
    expect(found).toEqual([true])
  })

  test.each(['on', 'off'])(
    'a read with the token sees a commit that the replica lacks, with synchronous_commit %s',
    async (mode) => {
      const { db, pause, catchUp } = await cluster()
      await pause()
      await db.transaction(schema, async (store) => {
        await store.execute((own) => column(own, `set local synchronous_commit = ${mode}`))
        await store.add('Note', { id: 1 })
      })
      const after = await db.commitToken()
      expect(await db.transaction(schema, look, READ)).toBe('standby')
      expect(await db.transaction(schema, look, { ...READ, after })).toBe('primary 1')
      await catchUp()
      expect(await db.transaction(schema, look, { ...READ, after })).toBe('standby 1')
    },
  )

  test('a token that is forged or foreign reads the primary, and other text is refused', async () => {
    const { db, main } = await cluster()
    const [, system, timeline] = (await db.commitToken()).split('.')
    const other = (await testDatabase()).kysely
    for (const after of [
      `1.${system}.${timeline}.ffffffffffffffff`,
      `1.${system}.2.0`,
      await connect(other, { replicas: [other] }).commitToken(),
      await connect(main).commitToken(),
    ])
      expect(await db.transaction(schema, look, { ...READ, after })).toBe('primary')
    for (const after of ['', "1.1.1.1'; select 1", '2.1.1.1', `1.1.1.${'f'.repeat(17)}`, 5, null])
      expect(await codeOf(db.transaction(schema, look, { after: after as never }))).toBe('invalid-option')
  })

  test('a token is refused before the commit, and by a transaction that has begun without it', async () => {
    const { db } = await cluster()
    let after!: string
    await db.transaction(schema, async (store) => {
      store.on('afterCommit', async () => (after = await db.commitToken()))
      await store.add('Note', { id: 1 })
      expect(await codeOf(db.commitToken())).toBe('invalid-action')
    })
    const nested = () => db.transaction(schema, look, { nested: 'savepoint', after })
    expect(await db.transaction(schema, nested, { ...READ, after })).toMatch(/ 1$/)
    expect(await codeOf(db.transaction(schema, nested, READ))).toBe('invalid-option')
    const store = db.open(schema, READ)
    await store.find('Note')
    expect(await codeOf(() => db.open(store.getState(), { ...READ, after }))).toBe('invalid-option')
    await store.close()
  })

  test('the afterCommit hook of a separate transaction gets a token', async () => {
    const { db } = await cluster()
    let after!: string
    db.on(schema, 'afterCommit', async () => (after ??= await db.commitToken()))
    await db.transaction(schema, () => write(db, 1))
    expect(await db.transaction(schema, look, { ...READ, after })).toMatch(/ 1$/)
  })

  test('nested work that asks for the primary does not share a transaction on a replica', async () => {
    const { db, handle } = await cluster()
    const within = (inner: Database, more: object) =>
      db.transaction(schema, () => inner.transaction(schema, look, { nested: 'join', ...more }), READ)
    expect(await within(db, {})).toBe('standby')
    expect(await codeOf(within(db, { readOnly: false }))).toBe('invalid-option')
    expect(await codeOf(within(handle({ replicas: [] }), READ))).toBe('invalid-option')
  })

  test('replicas take turns, and one that is down or no standby is passed over', async () => {
    const { handle, replica, main } = await cluster()
    const down = open(Object.assign(new URL(standby.url), { port: await freePort() }).href)
    const second = open(standby.url)
    const db = handle({ replicas: [down, replica, open(primary.url), second] })
    for (let turn = 0; turn < 4; turn++) expect(await db.transaction(schema, look, READ)).toBe('standby')
    for (const { statements } of [replica, second])
      expect(statements.filter((each) => each === 'commit')).toHaveLength(2)
    expect(await handle({ replicas: [down] }).transaction(schema, look, READ)).toBe('primary')
    for (const { pool } of [main, replica, second]) expect(pool.idleCount).toBe(pool.totalCount)
  })

  test.each(['connecting', 'connected'])('one that hangs when %s is left alone for a while', async (when) => {
    const { handle } = await cluster()
    const proxy = await freezableProxy()
    const replicas = [open(proxy.url)]
    onTestFinished(proxy.stop)
    if (when === 'connected') await column(replicas[0]!, 'select 1')
    proxy.isFrozen = true
    const impatient = handle({ replicas, replicaTimeoutMs: 50 })
    expect(await impatient.transaction(schema, look, READ)).toBe('primary')
    if (when === 'connected') await expect.poll(() => replicas[0]!.pool.totalCount, SOON).toBe(0)
    await expect.poll(() => proxy.connections, SOON).toBe(1)
    proxy.isFrozen = false
    const patient = handle({ replicas })
    const clock = vi.spyOn(performance, 'now').mockReturnValue(0)
    onTestFinished(() => clock.mockRestore())
    expect(await patient.transaction(schema, look, READ)).toBe('primary')
    clock.mockReturnValue(1e12)
    expect(await patient.transaction(schema, look, READ)).toBe('standby')
  })

  test.each([
    ['a conflict with recovery', 'serialization-failure'],
    ['the loss of the replica', 'connection-lost'],
  ])('after %s a retry runs on the primary', async (_, code) => {
    const { db, main, admin, catchUp } = await cluster()
    const work = async (store: Store<typeof schema>) => {
      const place = await look(store)
      if (place === 'primary') return place
      const [pid] = await store.execute((own) => column(own, 'select pg_backend_pid()'))
      const asleep = store.execute((own) => column(own, 'select pg_sleep(60)'))
      asleep.catch(() => undefined)
      const waiting = `select wait_event from pg_stat_activity where pid = ${pid}`
      await expect.poll(() => column(admin, waiting), SOON).toEqual(['PgSleep'])
      if (code === 'connection-lost') await column(admin, `select pg_terminate_backend(${pid})`)
      else await column(main, 'truncate note')
      return asleep
    }
    expect(await codeOf(db.transaction(schema, work, READ))).toBe(code)
    await catchUp()
    // The pool may hand out the connection that was lost, so the second run has a new one.
    const fresh = (await cluster()).db
    let attempts = 0
    expect(
      await fresh.transaction(schema, (store) => (attempts++, work(store)), { ...READ, retries: 1 }),
    ).toBe('primary')
    expect(attempts).toBe(2)
  })

  test("the primary's schema and the begin hook apply on a replica, and bound databases stay", async () => {
    const { handle, main, catchUp } = await cluster()
    await column(main, 'insert into acme.note values (7)')
    await catchUp()
    const db = handle(READ, main.withSchema('acme'))
    db.on(schema, 'begin', ({ kysely }) => sql`select set_config('app.user', 'Ada', true)`.execute(kysely))
    const own = (store: Store<typeof schema>) =>
      store.execute((own) =>
        own
          .selectFrom('note')
          .select(['id', sql`current_setting('app.user')`.as('user')])
          .execute(),
      )
    expect(await db.transaction(schema, look)).toBe('standby 7')
    expect(await db.transaction(schema, own)).toEqual([{ id: 7, user: 'Ada' }])

    const bound = handle({ ...READ, binds: { Note: main.withSchema('acme') }, twoPhase: { name: 'notes' } })
    const both = async (store: Store<typeof schema>) => [
      await store.execute((own) => column(own, 'select pg_is_in_recovery()'), { entity: 'Note' }),
      await look(store),
    ]
    expect(await bound.transaction(schema, both)).toEqual([[false], 'standby 7'])
  })

  test('a commit costs what it does without replicas, where a token costs nothing', async () => {
    const { db, main } = await cluster()
    const plain = connect(main) as Database
    const during = async (work: () => Promise<unknown>) => {
      main.statements.length = 0
      await work()
      return [...main.statements]
    }
    await write(plain, 1)
    const statements = await during(() => write(plain, 2).then(() => plain.commitToken()))
    expect(statements.at(-1)).toBe('commit')
    expect(await during(() => write(db, 3))).toEqual(statements)
  })

  test('a fixture records on the primary, and replays the same token', async () => {
    const { db, pause } = await cluster()
    const folder = mkdtempSync(join(tmpdir(), 'varve-replicas-'))
    onTestFinished(() => rmSync(folder, { recursive: true }))
    await pause()
    const runs = []
    for (const mode of ['record', 'replay'] as const) {
      const fixture = await openFixture(join(folder, 'run.json'), { schema, database: () => db, mode })
      await write(fixture.db, 1)
      const after = await fixture.db.commitToken()
      runs.push([after, await fixture.db.transaction(schema, look, { ...READ, after })])
      await fixture.close()
    }
    expect(runs[0]![1]).toBe('primary 1')
    expect(runs[1]).toEqual(runs[0])
  })
})

test('a replica that is lost during COMMIT is retried, and the span tells where the last attempt ran', async () => {
  const lost = kyselyOn(standby.url, (text, run) =>
    run(text === 'commit' ? 'select pg_terminate_backend(pg_backend_pid())' : undefined),
  )
  const [main, sound] = [kyselyOn(primary.url), kyselyOn(standby.url)]
  for (const kysely of [lost, main, sound]) onTestFinished(() => kysely.destroy())
  const exporter = new InMemorySpanExporter()
  trace.setGlobalTracerProvider(
    new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }),
  )
  onTestFinished(() => trace.disable())
  const on = async (replica: Kysely<AnyTables>) => {
    const options = { replicas: [replica], replicaTimeoutMs: 60_000, openTelemetry: { context, trace } }
    const seen = await (connect(main, options) as Database).transaction(schema, look, { ...READ, retries: 1 })
    const { attributes } = exporter.getFinishedSpans().at(-1)!
    return [seen.split(' ')[0], attributes['varve.attempts'], attributes['varve.replica']]
  }
  expect(await on(sound)).toEqual(['standby', 1, 0])
  expect(await on(lost)).toEqual(['primary', 2, undefined])
})

test('a token does not wait for ever for the connection of the transaction around it', async () => {
  const main = kyselyOn(primary.url)
  onTestFinished(() => main.destroy())
  const db = connect(main, { replicas: [main], replicaTimeoutMs: 60_000 }) as Database
  const work = db.transaction(schema, (store) => look(store).then(() => db.commitToken()), READ)
  expect(await codeOf(work)).toBe('lock-unavailable')
})

test('replicas that cannot work are refused', async () => {
  const [{ kysely }, sqlite] = await Promise.all([
    testDatabase(),
    testDatabase(undefined, { engine: 'sqlite' }),
  ])
  const refusal = (options: object, on = kysely) => codeOf(() => connect(on, options))
  expect(await refusal({ replicas: kysely })).toBe('invalid-option')
  expect(await refusal({ replicas: ['postgres://'] })).toBe('invalid-value')
  expect(await refusal({ replicas: [sqlite.kysely] })).toBe('unsupported')
  for (const replicaTimeoutMs of [0, 2 ** 31, '5'])
    expect(await refusal({ replicas: [kysely], replicaTimeoutMs })).toBe('invalid-option')
  expect(await kysely.transaction().execute((own) => refusal({ replicas: [kysely] }, own))).toBe(
    'invalid-option',
  )
})
