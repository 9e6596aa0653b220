// The job itself. It says what the database should hold; Varve works out which rows to write, and in what order.
import { createActions, type Handle, type EntityName } from 'varve'
import type { Store } from 'varve/kysely'
import type { Document } from './document.js'
import { type MusicStore, schema } from './schema.js'

const actions = createActions(schema)

/** Edits the store's session until it equals the document. Nothing is written before the store is flushed. */
export async function matchDocument(store: Store<MusicStore>, document: Document): Promise<void> {
  const gone = await loadAndFindGone(store, document)

  const albumsOf = groupBy(document.Album, 'artistId')
  const tracksOf = groupBy(document.Track, 'albumId')
  const entriesOf = groupBy(document.PlaylistTrack, 'playlistId')
  const reportsOf = groupBy(document.Employee, 'reportsTo')
  const invoicesOf = groupBy(document.Invoice, 'customerId')
  const linesOf = groupBy(document.InvoiceLine, 'invoiceId')

  const artists = document.Artist.map((artist) => ({
    ...artist,
    albums: albumsOf(artist.artistId).map((album) => ({ ...album, tracks: tracksOf(album.albumId) })),
  }))
  const customers = document.Customer.map((customer) => ({
    ...customer,
    invoices: invoicesOf(customer.customerId).map((invoice) => ({
      ...invoice,
      lines: linesOf(invoice.invoiceId),
    })),
  }))
  // A key alone stands for an object that is given in full elsewhere, so even a cycle of managers can be said.
  const employees = document.Employee.map((employee) => ({
    ...employee,
    reports: reportsOf(employee.employeeId).map(({ employeeId }) => ({ employeeId })),
  }))
  const playlists = document.Playlist.map((playlist) => ({
    ...playlist,
    tracks: entriesOf(playlist.playlistId).map(({ trackId }) => ({ trackId })),
  }))

  await store.dispatch(
    actions.batch([
      actions.mergeAll('Genre', document.Genre),
      actions.mergeAll('MediaType', document.MediaType),
      actions.mergeAll('Artist', artists),
      actions.mergeAll('Track', tracksOf(null)),
      actions.mergeAll('Playlist', playlists),
      actions.mergeAll('Employee', employees),
      actions.mergeAll('Customer', customers),
      actions.deleteAll(gone),
    ]),
  )
}

/**
 * Loads the database, and returns the objects that the document no longer has. Albums, invoices and lines are not
 * among them: each is owned, so it goes with its parent, or as an orphan when no merged list has it.
 */
async function loadAndFindGone(
  store: Store<MusicStore>,
  document: Document,
): Promise<Handle<EntityName<MusicStore>>[]> {
  const genres = await store.find('Genre')
  const mediaTypes = await store.find('MediaType')
  const artists = await store.find('Artist', { include: { albums: { tracks: true } } })
  const tracks = await store.find('Track')
  const playlists = await store.find('Playlist', { include: { tracks: true } })
  const employees = await store.find('Employee', { include: { reports: true } })
  const customers = await store.find('Customer', { include: { invoices: { lines: true } } })
  return [
    ...without(genres, document.Genre, 'genreId'),
    ...without(mediaTypes, document.MediaType, 'mediaTypeId'),
    ...without(artists, document.Artist, 'artistId'),
    ...without(tracks, document.Track, 'trackId'),
    ...without(playlists, document.Playlist, 'playlistId'),
    ...without(employees, document.Employee, 'employeeId'),
    ...without(customers, document.Customer, 'customerId'),
  ]
}

function without<Key extends string, Stored extends Record<Key, number>>(
  stored: readonly Stored[],
  wanted: readonly Record<NoInfer<Key>, number>[],
  key: Key,
): Stored[] {
  const keys = new Set<number>(wanted.map((row) => row[key]))
  return stored.filter((object) => !keys.has(object[key]))
}

function groupBy<Row, Field extends keyof Row>(
  rows: readonly Row[],
  field: Field,
): (value: Row[Field]) => Row[] {
  const groups = new Map<Row[Field], Row[]>()
  for (const row of rows) {
    const group = groups.get(row[field])
    if (group === undefined) groups.set(row[field], [row])
    else group.push(row)
  }
  return (value) => groups.get(value) ?? []
}
