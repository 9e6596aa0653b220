// Judges a sync from outside: the real command in a process of its own, and the database through plain pg.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import pg from 'pg'

export type Row = Record<string, unknown>
export type RawDocument = Record<string, Row[]>

export const ROOT = fileURLToPath(new URL('../../..', import.meta.url))

export interface Outcome {
  readonly code: number
  readonly stdout: string
  readonly stderr: string
}

/** Runs a script of the root package as a user does, from the folder `cwd`. */
export function npmRun(script: string, args: string[], cwd = ROOT): Promise<Outcome> {
  return new Promise((resolve) =>
    execFile(
      'npm',
      ['--prefix', ROOT, '--silent', 'run', script, '--', ...args],
      { cwd },
      (error, stdout, stderr) =>
        resolve({ code: error === null ? 0 : Number(error.code ?? 1), stdout, stderr }),
    ),
  )
}

export async function query(url: string, text: string): Promise<Row[]> {
  const client = new pg.Client({ connectionString: url })
  await client.connect()
  try {
    return (await client.query(text)).rows
  } finally {
    await client.end()
  }
}

const TABLES =
  'Genre MediaType Artist Album Track Employee Customer Invoice InvoiceLine Playlist PlaylistTrack'.split(' ')

const snake = (name: string): string => name.replace(/(?<=.)[A-Z]/g, '_$&').toLowerCase()
const pascal = (name: string): string => name.replace(/(?:^|_)(.)/g, (_, char: string) => char.toUpperCase())

function nameOf(table: string, row: Row): string {
  return `${table} ${table === 'PlaylistTrack' ? `${row.PlaylistId}/${row.TrackId}` : row[`${table}Id`]}`
}

function textOf(row: Row): string {
  return JSON.stringify(row, Object.keys(row).sort())
}

/** Each row's values as text, under a name such as `Track 12`. */
export function rowsOf(document: RawDocument): Map<string, string> {
  return new Map(TABLES.flatMap((table) => document[table]!.map((row) => [nameOf(table, row), textOf(row)])))
}

/** The database as {@link rowsOf} gives a document, and for each row a version that every write changes. */
export async function snapshot(url: string): Promise<Record<'rows' | 'versions', Map<string, string>>> {
  const selects = TABLES.map(
    (table) =>
      `select '${table}' as name, to_jsonb(t) as row, concat(xmin, ctid) as version from ${snake(table)} t`,
  )
  const [rows, versions] = [new Map<string, string>(), new Map<string, string>()]
  for (const found of await query(url, selects.join(' union all '))) {
    const row = Object.fromEntries(
      Object.entries(found.row as Row).map(([name, value]) => [pascal(name), value]),
    )
    rows.set(nameOf(found.name as string, row), textOf(row))
    versions.set(nameOf(found.name as string, row), found.version as string)
  }
  return { rows, versions }
}

/** The names that only one map has, or that have another value in each. */
export function differing(a: Map<string, string>, b: Map<string, string>): string[] {
  return [...new Set([...a.keys(), ...b.keys()])].filter((name) => a.get(name) !== b.get(name)).sort()
}

/** Asserts that `sync` makes the database equal the document and writes no other row. Returns the rows written. */
export async function assertMinimalSync(
  url: string,
  document: RawDocument,
  sync: () => Promise<unknown>,
): Promise<string[]> {
  const before = await snapshot(url)
  await sync()
  const after = await snapshot(url)
  const written = differing(before.versions, after.versions)
  assert.deepEqual(differing(after.rows, rowsOf(document)), [], 'these rows differ from the file')
  assert.deepEqual(written, differing(before.rows, after.rows), 'rows that did not change were written')
  return written
}

/** Every column, constraint and index of the public schema. */
export function describeTables(url: string): Promise<Row[]> {
  return query(
    url,
    `select concat_ws(' ', table_name, ordinal_position, column_name, data_type, character_maximum_length,
       numeric_precision, numeric_scale, is_nullable, column_default) as line
     from information_schema.columns where table_schema = 'public'
     union all select conname || ' ' || pg_get_constraintdef(oid) from pg_constraint
       where connamespace = 'public'::regnamespace
     union all select indexdef from pg_indexes where schemaname = 'public' order by 1`,
  )
}
