import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import fc from 'fast-check'
import { afterAll, beforeEach, describe, expect, inject, it, vi } from 'vitest'
import { freePort, LOOPBACK } from '../../../test/support/host.js'
import { createPostgresDatabase } from '../../../test/support/postgres.js'
import { parseOptions } from '../src/sync/options.js'
import { run } from '../src/sync/run.js'
import {
  assertMinimalSync,
  describeTables,
  npmRun,
  query,
  type RawDocument,
  rowsOf,
  snapshot,
} from './sync-judge.js'

const SAMPLE = readFileSync(new URL('../src/sync/sample.json', import.meta.url), 'utf8')
const folder = mkdtempSync(join(tmpdir(), 'varve-sync-'))
const log = vi.spyOn(console, 'log').mockImplementation(() => undefined)
let url: string

beforeEach(async () => {
  url = await createPostgresDatabase(inject('postgresUrl'))
})
afterAll(() => rmSync(folder, { recursive: true }))

function sample(edit: (document: RawDocument) => unknown = () => undefined): RawDocument {
  const document = JSON.parse(SAMPLE)
  edit(document)
  return document
}

async function start(...args: string[]): Promise<string> {
  log.mockClear()
  await run(parseOptions([...args, '--database', url]))
  return log.mock.calls.join('\n')
}

function sync(document: RawDocument | string | Buffer, ...args: string[]): Promise<string> {
  const file = join(folder, 'store.json')
  writeFileSync(
    file,
    typeof document === 'string' || Buffer.isBuffer(document) ? document : JSON.stringify(document),
  )
  return start(file, ...args)
}

describe('a sound document', () => {
  it('arrives whole in an empty database, within 60 statements', async () => {
    const output = await sync(SAMPLE)
    expect((await snapshot(url)).rows).toEqual(rowsOf(sample()))
    expect(Number(/(\d+) statements/.exec(output)![1])).toBeLessThanOrEqual(60)
  })

  it('writes nothing the second time, whatever the order of its rows', async () => {
    await sync(SAMPLE)
    const reversed = sample((document) => Object.values(document).forEach((rows) => rows.reverse()))
    expect(await assertMinimalSync(url, reversed, () => sync(reversed))).toEqual([])
    expect(log.mock.calls.join('\n')).toContain('Nothing to write.')
  })

  it.each<[string, (document: RawDocument) => unknown, string[]]>([
    ['an empty string in place of null', (d) => (d.Track![1]!.Composer = ''), ['Track 2']],
    ['a track that leaves its album', (d) => (d.Track![0]!.AlbumId = null), ['Track 1']],
    ['a track that gains an album', (d) => (d.Track![5]!.AlbumId = 1), ['Track 6']],
    ['a cycle of managers', (d) => (d.Employee![0]!.ReportsTo = 3), ['Employee 1']],
    [
      'a customer that goes while another takes its invoice',
      (d) => (d.Customer!.shift(), (d.Invoice![0]!.CustomerId = 2)),
      ['Customer 1', 'Invoice 1'],
    ],
    [
      'a playlist that goes with its entries',
      (d) => (d.Playlist!.pop(), d.PlaylistTrack!.splice(2)),
      ['Playlist 2', 'PlaylistTrack 2/1', 'PlaylistTrack 2/6'],
    ],
  ])('writes only the difference for %s', async (_, edit, written) => {
    await sync(SAMPLE)
    expect(await assertMinimalSync(url, sample(edit), () => sync(sample(edit)))).toEqual(written)
  })

  it('writes only the difference between any two documents', async () => {
    await sync(SAMPLE)
    for (const document of fc.sample(documents(), { numRuns: 60, seed: 7 }))
      await assertMinimalSync(url, document, () => sync(document))
  })

  it('creates only the tables that are missing', async () => {
    await sync(SAMPLE)
    const tables = await describeTables(url)
    await query(url, 'drop table playlist_track, invoice_line')
    expect(await sync(SAMPLE)).toContain('Tables to create: playlist_track, invoice_line.')
    expect(await describeTables(url)).toEqual(tables)
    expect((await snapshot(url)).rows).toEqual(rowsOf(sample()))
  })

  it.each([
    ['UTF-8', Buffer.from(`\ufeff${SAMPLE}`)],
    ['UTF-16', Buffer.from(`\ufeff${SAMPLE}`, 'utf16le')],
  ])('is read as %s with a byte-order mark', async (_, bytes) => {
    await sync(bytes)
    expect((await snapshot(url)).rows).toEqual(rowsOf(sample()))
  })

  it('changes nothing when the database refuses a late row', async () => {
    await sync(SAMPLE)
    await query(url, 'alter table invoice_line add constraint few check (quantity < 10)')
    const before = await snapshot(url)
    const edited = sample((d) => ((d.Genre![0]!.Name = 'Other'), (d.InvoiceLine![0]!.Quantity = 10)))
    await expect(sync(edited)).rejects.toThrow('few')
    expect(await snapshot(url)).toEqual(before)
  })
})

describe('a dry run', () => {
  it('creates no table', async () => {
    expect(await sync(SAMPLE, '--dry-run')).toContain('insert Track (6 rows)')
    expect(await describeTables(url)).toEqual([])
  })

  it('prints the plan with no right to write', async () => {
    await sync(SAMPLE)
    await query(
      url,
      `alter database ${new URL(url).pathname.slice(1)} set default_transaction_read_only = on`,
    )
    const edited = sample((d) => d.InvoiceLine!.pop())
    expect(await sync(edited, '--dry-run')).toContain('InvoiceLine 3: orphan of Invoice 2.lines')
  })
})

describe('a bad document', () => {
  it.each<[string, ((document: RawDocument) => unknown) | string | Buffer]>([
    ['Not JSON at line 2, column 13', '{\n  "Genre": [oops]\n}'],
    ['Not JSON at line 1, column 14', '{"Genre": [],}'],
    ['Not JSON at line 1, column 1', ''],
    ['Not UTF-8 text at line 1, column 6', Buffer.from('{"Café": 1}', 'latin1')],
    ['"Genre" is given twice', SAMPLE.replace('"Artist":', '"Genre": [], "Artist":')],
    ['The document: expected an object', '[]'],
    ['Tracks: there is no such table', (d) => (d.Tracks = [])],
    ['Track: this table is missing', (d) => delete d.Track],
    ['Track: expected an array', (d) => (d.Track = null as never)],
    ['Track[2]: expected an object', (d) => (d.Track![2] = 5 as never)],
    ['Artist[1].Albums: there is no such field', (d) => (d.Artist![1]!.Albums = [])],
    ['Track[2].Composer: this field is missing', (d) => delete d.Track![2]!.Composer],
    ['Track[2].UnitPrice: expected a decimal', (d) => (d.Track![2]!.UnitPrice = 'free')],
    ['Track[2].UnitPrice: expected at most 2 decimal places', (d) => (d.Track![2]!.UnitPrice = 0.995)],
    ['Track[2].Name: it is not nullable', (d) => (d.Track![2]!.Name = null)],
    ['Track[2].TrackId: it is not nullable', (d) => (d.Track![2]!.TrackId = null)],
    ['Track[2].MediaTypeId: it cannot be null', (d) => (d.Track![2]!.MediaTypeId = null)],
    ['Album[1].Title: expected at most 160 characters', (d) => (d.Album![1]!.Title = 'x'.repeat(161))],
    [
      'Invoice[1].InvoiceDate: the order of day and month',
      (d) => (d.Invoice![1]!.InvoiceDate = '03/04/2024'),
    ],
    ['Genre[1].GenreId: Genre[0] already has GenreId 1', (d) => (d.Genre![1]!.GenreId = '1')],
    ['PlaylistTrack[4]: PlaylistTrack[0] already has', (d) => d.PlaylistTrack!.push(d.PlaylistTrack![0]!)],
    ['PlaylistTrack[1].TrackId: expected an integer', (d) => (d.PlaylistTrack![1]!.TrackId = 'x')],
    ['Album[1].ArtistId: the file has no Artist with ArtistId 2', (d) => d.Artist!.pop()],
    ['Employee[2].ReportsTo: the file has no Employee', (d) => (d.Employee![2]!.ReportsTo = 9)],
  ])('is refused with "%s"', async (message, fault) => {
    await expect(sync(typeof fault === 'function' ? sample(fault) : fault)).rejects.toThrow(message)
    expect(await describeTables(url)).toEqual([])
  })
})

describe('the command', () => {
  it('shows the second plan with its reasons when given no file, and records a run that replays', async () => {
    const { code, stdout } = await npmRun('start', ['--record', 'demo.json'], folder)
    expect(code).toBe(0)
    expect(stdout).toContain('Album 3: cascade from Artist 2.albums')
    expect(stdout).toContain('InvoiceLine 2: orphan of Invoice 1.lines')
    expect(await npmRun('varve', ['replay', join(folder, 'demo.json')])).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('demo.json'),
    })
  })

  it('never replaces stored rows with the sample', async () => {
    await sync(sample((d) => d.Genre!.push({ GenreId: 3, Name: 'Kept' })))
    const before = await snapshot(url)
    await expect(start()).rejects.toThrow('Give a FILE, or an empty database')
    expect(await snapshot(url)).toEqual(before)
  })

  it("finds a file from the caller's folder, and exits with 1 and no stack when it is bad", async () => {
    writeFileSync(join(folder, 'bad.json'), JSON.stringify(sample((d) => (d.Track![1]!.Bytes = true))))
    expect(await npmRun('start', ['bad.json', '--database', url], folder)).toEqual({
      code: 1,
      stdout: '',
      stderr: 'Track[1].Bytes: expected an integer, got a boolean.\n',
    })
  })

  it('says that the database is unreachable, without its password', async () => {
    url = `postgres://someone:hidden@${LOOPBACK}:${await freePort()}/store`
    await expect(sync(SAMPLE)).rejects.toThrow(/^Cannot connect to the database: (?!.*hidden).*ECONNREFUSED/)
  })

  it.each([
    [['--force']],
    [['a.json', 'b.json']],
    [['--database', 'store.db']],
    [['a.json', '--record', 'a.json']],
  ])('refuses the arguments %j', (args) => expect(() => parseOptions(args)).toThrow('Usage:'))
})

/** Documents over few keys, so that from one to the next rows stay, move, come and go. */
function documents(): fc.Arbitrary<RawDocument> {
  const references: Record<string, Record<string, string>> = {
    Genre: {},
    MediaType: {},
    Artist: {},
    Album: { ArtistId: 'Artist' },
    Track: { AlbumId: 'Album?', MediaTypeId: 'MediaType', GenreId: 'Genre?' },
    Employee: { ReportsTo: 'Employee?' },
    Customer: { SupportRepId: 'Employee?' },
    Invoice: { CustomerId: 'Customer' },
    InvoiceLine: { InvoiceId: 'Invoice', TrackId: 'Track' },
    Playlist: {},
  }
  return fc.infiniteStream(fc.noBias(fc.nat(999))).map((numbers) => {
    const next = (): number => numbers.next().value
    const keys: Record<string, number[]> = {}
    const document: RawDocument = {}
    for (const [table, parents] of Object.entries(references)) {
      const isParentless = Object.values(parents).some((parent) => keys[parent]?.length === 0)
      keys[table] = isParentless ? [] : [3, 0, 4, 1, 2].filter(() => next() % 3 > 0)
      document[table] = keys[table].map((key) => {
        const row = { ...sample()[table]![next() % 2], [`${table}Id`]: key }
        for (const [field, parent] of Object.entries(parents)) {
          const choices = keys[parent] ?? [...keys[parent.slice(0, -1)]!, null]
          row[field] = choices[next() % choices.length]
        }
        return row
      })
    }
    document.PlaylistTrack = keys.Playlist!.flatMap((PlaylistId) =>
      keys.Track!.filter(() => next() % 2).map((TrackId) => ({ PlaylistId, TrackId })),
    )
    return document
  })
}
