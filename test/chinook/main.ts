// Checks the sync example and introspection on the Chinook sample database, through the real commands.
// Usage: tsx test/chinook/main.ts [FOLDER], where FOLDER holds ChinookData.json and schema.sql.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { setTimeout } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import { Kysely, PostgresDialect } from 'kysely'
import pg from 'pg'
import { compareSchema, connect } from 'varve/kysely'
import { typeErrors } from '../../packages/cli/test/introspect-type-check.js'
import {
  assertMinimalSync,
  describeTables,
  differing,
  npmRun,
  query,
  type RawDocument,
  ROOT,
  rowsOf,
  snapshot,
} from '../../packages/examples/test/sync-judge.js'
import { startPostgres } from '../support/postgres.js'
import { edited, withValue } from './edits.js'

const ROWS = 15_607
const MOST_STATEMENTS = 60

const source = process.argv[2] ?? join(ROOT, '../shared/chinook')
const originalText = readFileSync(join(source, 'ChinookData.json'), 'utf8')
const tablesSql = readFileSync(join(source, 'schema.sql'), 'utf8')
const original: RawDocument = JSON.parse(originalText)
const folder = mkdtempSync(join(tmpdir(), 'varve-chinook-'))
const server = await startPostgres({
  logging_collector: 'on',
  log_statement: 'all',
  log_parameter_max_length: '0',
  log_line_prefix: '[%d]',
})

async function check(name: string, work: () => Promise<string | void>): Promise<void> {
  try {
    const detail = await work()
    console.log(`ok    ${name}${detail ? `: ${detail}` : ''}`)
  } catch (error) {
    console.error(`FAIL  ${name}\n${error instanceof Error ? error.message : error}`)
    process.exitCode = 1
  }
}

function start(url: string, text: string, ...flags: string[]): ReturnType<typeof npmRun> {
  writeFileSync(join(folder, 'store.json'), text)
  return npmRun('start', ['store.json', '--database', url, ...flags], folder)
}

/** The server's log so far. It is written a moment late, so this waits for a statement of its own to show. */
async function serverLog(): Promise<string> {
  const mark = randomUUID()
  await query(server.url, `select '${mark}'`)
  for (let tries = 0; tries < 100; tries++) {
    const [row] = await query(server.url, 'select pg_read_file(pg_current_logfile()) as log')
    if (String(row!.log).includes(mark)) return String(row!.log)
    await setTimeout(100)
  }
  throw new Error('The server does not log its statements.')
}

/** Runs a sync that must succeed, and returns the first line of each statement that the server received. */
async function sync(url: string, text: string, ...flags: string[]): Promise<string[]> {
  const before = await serverLog()
  const { code, stdout, stderr } = await start(url, text, ...flags)
  assert.equal(code, 0, stderr)
  const logged = new RegExp(
    `^\\[${new URL(url).pathname.slice(1)}\\]LOG: +(?:statement|execute [^:]*): (.*)`,
    'gm',
  )
  const statements = [...(await serverLog()).slice(before.length).matchAll(logged)].map(([, first]) => first!)
  assert.match(stdout, new RegExp(` ${statements.length} statements`))
  return statements
}

async function checkSync(empty: string, prepared: string): Promise<void> {
  await check('a dry run creates nothing', async () => {
    await sync(empty, originalText, '--dry-run')
    assert.deepEqual(await describeTables(empty), [])
  })
  for (const [name, url] of [
    ['an empty database', empty],
    ['the tables of schema.sql', prepared],
  ] as const) {
    await check(`the file arrives in ${name}`, async () => {
      const { length } = await sync(url, originalText)
      const { rows } = await snapshot(url)
      assert.deepEqual(differing(rows, rowsOf(original)), [])
      assert.equal(rows.size, ROWS)
      assert.ok(length <= MOST_STATEMENTS, `${length} statements`)
      return `${rows.size} rows, ${length} statements`
    })
  }
  await check('the created tables equal those of schema.sql', async () => {
    assert.deepEqual(await describeTables(empty), await describeTables(prepared))
  })
  await check('a second run writes nothing', async () => {
    let statements: string[] = []
    await assertMinimalSync(empty, original, async () => (statements = await sync(empty, originalText)))
    assert.deepEqual(
      statements.filter((first) => /\b(?:insert|update|delete|create)\b/.test(first)),
      [],
    )
    return `${statements.length} statements`
  })
  for (const [name, document] of [
    ['an edited file', edited(original)],
    ['the first file again', original],
  ] as const) {
    await check(`${name} writes only the difference`, async () => {
      const written = await assertMinimalSync(prepared, document, () =>
        sync(prepared, JSON.stringify(document)),
      )
      assert.notEqual(written.length, 0)
      return `${written.length} rows`
    })
  }
  await check('a bad document is refused by its place, and changes nothing', async () => {
    const before = await snapshot(empty)
    for (const [text, place] of [
      [originalText.slice(0, -100), 'Not JSON at line'],
      [withValue(original, 'Track', 12, { UnitPrice: 'free' }), 'Track[12].UnitPrice'],
      [withValue(original, 'InvoiceLine', 2000, { TrackId: 99_999 }), 'InvoiceLine[2000].TrackId'],
    ] as const) {
      const { code, stderr } = await start(empty, text)
      assert.ok(code !== 0 && stderr.includes(place), `exit code ${code}: ${stderr}`)
    }
    assert.deepEqual(differing((await snapshot(empty)).versions, before.versions), [])
  })
}

async function checkIntrospection(url: string): Promise<string> {
  const file = join(folder, 'schema.mts')
  const { code, stderr } = await npmRun('varve', ['introspect', url, '--out', 'schema.mts'], folder)
  assert.equal(code, 0, stderr)
  const text = readFileSync(file, 'utf8')
  assert.deepEqual(typeErrors([file]), [])
  assert.equal(text.match(/: entity\(/g)?.length, 10)
  assert.match(text, /manyToMany\('Track', \{ through: 'playlist_track'/)

  const { schema } = await import(pathToFileURL(file).href)
  const kysely = new Kysely({
    dialect: new PostgresDialect({ pool: new pg.Pool({ connectionString: url }) }),
  })
  try {
    assert.deepEqual(await compareSchema(kysely, schema), [])
    const playlists = (await connect(kysely).transaction(schema, (store) =>
      store.find('Playlist', { include: { tracks: true } } as never),
    )) as unknown as { tracks: unknown[] }[]
    assert.equal(playlists.flatMap(({ tracks }) => tracks).length, original.PlaylistTrack!.length)
  } finally {
    await kysely.destroy()
  }
  return '10 entities, and playlist_track as a many-to-many'
}

try {
  const [empty, prepared] = [await server.createDatabase(), await server.createDatabase()]
  await query(prepared, tablesSql)
  await checkSync(empty, prepared)
  await check('introspection gives a module that type-checks and loads', () => checkIntrospection(prepared))
} finally {
  await server.stop()
  rmSync(folder, { recursive: true })
}
