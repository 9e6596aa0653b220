// What runs when no file is given: a small made-up store, and then the same store after a day of edits.
import { fileURLToPath } from 'node:url'
import { checkDocument, type Document } from './document.js'
import { readJson } from './json.js'

/** The sample that lies beside this file. */
export async function readSample(): Promise<Document> {
  return checkDocument(await readJson(fileURLToPath(new URL('sample.json', import.meta.url))))
}

/** The edits of {@link editSample}, for people. */
export const EDITS = `Now an edited copy:
  - track 1 costs more
  - artist 2 is gone with album 3, but album 2 moves to a new artist
  - track 4 is gone, also from its playlist, and track 5 is now on no album
  - invoice 1 loses a line
  - employee 3 has another manager`

/** A copy of the sample with rows changed, added, moved and removed. */
export function editSample(sample: Document): Document {
  return {
    ...sample,
    Artist: [
      ...sample.Artist.filter(({ artistId }) => artistId !== 2),
      { artistId: 3, name: 'Sample Artist C' },
    ],
    Album: sample.Album.filter(({ albumId }) => albumId !== 3).map((album) =>
      album.albumId === 2 ? { ...album, artistId: 3 } : album,
    ),
    Track: sample.Track.filter(({ trackId }) => trackId !== 4)
      .map((track) => (track.trackId === 1 ? { ...track, unitPrice: '1.29' } : track))
      .map((track) => (track.trackId === 5 ? { ...track, albumId: null } : track)),
    PlaylistTrack: sample.PlaylistTrack.filter(({ trackId }) => trackId !== 4),
    InvoiceLine: sample.InvoiceLine.filter(({ invoiceLineId }) => invoiceLineId !== 2),
    Invoice: sample.Invoice.map((invoice) =>
      invoice.invoiceId === 1 ? { ...invoice, total: '0.99' } : invoice,
    ),
    Employee: sample.Employee.map((employee) =>
      employee.employeeId === 3 ? { ...employee, reportsTo: 1 } : employee,
    ),
  }
}
