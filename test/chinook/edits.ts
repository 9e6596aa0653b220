// Edits of the Chinook file, each made on a copy.
import type { RawDocument, Row } from '../../packages/examples/test/sync-judge.js'

function remove(document: RawDocument, table: string, isGone: (row: Row) => boolean): Set<unknown> {
  const gone = document[table]!.filter(isGone)
  document[table] = document[table]!.filter((row) => !isGone(row))
  return new Set(gone.map((row) => row[`${table}Id`]))
}

function change(document: RawDocument, table: string, field: string, from: unknown, values: Row): void {
  for (const row of document[table]!) if (row[field] === from) Object.assign(row, values)
}

/** Rows changed, added, moved and removed, whole parents removed, a cycle of managers, and all in reverse order. */
export function edited(original: RawDocument): RawDocument {
  const document = structuredClone(original)
  change(document, 'Track', 'TrackId', 20, { UnitPrice: 1.29, Composer: '' })
  change(document, 'Invoice', 'InvoiceId', 1, {
    InvoiceDate: '2021-01-01T08:15:30.000001',
    BillingState: null,
  })

  document.Artist!.push({ ArtistId: 9001, Name: 'Sample Artist' })
  document.Album!.push({ AlbumId: 9001, Title: 'Sample "Album" \\ {1}', ArtistId: 9001 })
  document.Track!.push({ ...document.Track![0], TrackId: 9001, AlbumId: 9001 })
  document.Track!.push({ ...document.Track![0], TrackId: 9002, AlbumId: null, GenreId: null })
  document.PlaylistTrack!.push({ PlaylistId: 2, TrackId: 9001 }, { PlaylistId: 2, TrackId: 30 })
  document.Employee!.push({ ...document.Employee![0], EmployeeId: 9001, ReportsTo: 9002 })
  document.Employee!.push({ ...document.Employee![0], EmployeeId: 9002, ReportsTo: 9001 })

  change(document, 'Album', 'AlbumId', 4, { ArtistId: 9001 })
  change(document, 'Track', 'TrackId', 6, { AlbumId: 5 })
  change(document, 'Track', 'TrackId', 7, { AlbumId: null })
  change(document, 'InvoiceLine', 'InvoiceLineId', 3, { InvoiceId: 3 })
  change(document, 'Invoice', 'InvoiceId', 12, { CustomerId: 1 })
  change(document, 'Employee', 'EmployeeId', 1, { ReportsTo: 8 })
  change(document, 'Customer', 'SupportRepId', 3, { SupportRepId: 9001 })
  change(document, 'Track', 'GenreId', 25, { GenreId: null })

  remove(document, 'Genre', (row) => row.GenreId === 25)
  remove(document, 'Employee', (row) => row.EmployeeId === 3)
  remove(document, 'Artist', (row) => row.ArtistId === 1)
  remove(document, 'Customer', (row) => row.CustomerId === 2)
  remove(document, 'Playlist', (row) => row.PlaylistId === 17)
  const albums = remove(document, 'Album', (row) => row.ArtistId === 1)
  const tracks = remove(document, 'Track', (row) => albums.has(row.AlbumId))
  const invoices = remove(document, 'Invoice', (row) => row.CustomerId === 2)
  remove(document, 'InvoiceLine', (row) => invoices.has(row.InvoiceId) || tracks.has(row.TrackId))
  remove(document, 'PlaylistTrack', (row) => row.PlaylistId === 17 || tracks.has(row.TrackId))

  for (const rows of Object.values(document)) rows.reverse()
  return document
}

/** The text of a copy with one value replaced. */
export function withValue(original: RawDocument, table: string, at: number, values: Row): string {
  return JSON.stringify({
    ...original,
    [table]: original[table]!.with(at, { ...original[table]![at], ...values }),
  })
}
