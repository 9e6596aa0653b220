// Checks a document before the database is touched, and names each fault in the file's own terms.
import { createSession, type EntityName, type Read, VarveError } from 'varve'
import { Failure } from './failure.js'
import { type MusicStore, schema } from './schema.js'

type Entity = EntityName<MusicStore>
type Table = Entity | 'PlaylistTrack'
type Row = Readonly<Record<string, unknown>>
type Columns<E extends Entity> = Pick<Read<MusicStore, E>, keyof Read<MusicStore, E> & string>

/** The rows that the database should hold, under the schema's attribute names. Every reference has its row. */
export type Document = { readonly [E in Entity]: readonly Columns<E>[] } & {
  readonly PlaylistTrack: readonly { readonly playlistId: number; readonly trackId: number }[]
}

const ADDRESS = ['Address', 'City', 'State', 'Country', 'PostalCode']
const PERSON = ['FirstName', 'LastName', ...ADDRESS, 'Phone', 'Fax', 'Email']

/** The fields of each table. Each is an attribute of the schema, with a capital. */
const FIELDS: Record<Table, readonly string[]> = {
  Genre: ['GenreId', 'Name'],
  MediaType: ['MediaTypeId', 'Name'],
  Artist: ['ArtistId', 'Name'],
  Album: ['AlbumId', 'Title', 'ArtistId'],
  Track: [
    'TrackId',
    'Name',
    'AlbumId',
    'MediaTypeId',
    'GenreId',
    'Composer',
    'Milliseconds',
    'Bytes',
    'UnitPrice',
  ],
  Employee: ['EmployeeId', 'Title', 'ReportsTo', 'BirthDate', 'HireDate', ...PERSON],
  Customer: ['CustomerId', 'Company', 'SupportRepId', ...PERSON],
  Invoice: ['InvoiceId', 'CustomerId', 'InvoiceDate', 'Total', ...ADDRESS.map((field) => `Billing${field}`)],
  InvoiceLine: ['InvoiceLineId', 'InvoiceId', 'TrackId', 'UnitPrice', 'Quantity'],
  Playlist: ['PlaylistId', 'Name'],
  PlaylistTrack: ['PlaylistId', 'TrackId'],
}
const TABLES = Object.keys(FIELDS) as Table[]

const REFERENCES: readonly [from: Table, field: string, to: Entity, 'required' | 'optional'][] = [
  ['Album', 'ArtistId', 'Artist', 'required'],
  ['Track', 'AlbumId', 'Album', 'optional'],
  ['Track', 'MediaTypeId', 'MediaType', 'required'],
  ['Track', 'GenreId', 'Genre', 'optional'],
  ['Employee', 'ReportsTo', 'Employee', 'optional'],
  ['Customer', 'SupportRepId', 'Employee', 'optional'],
  ['Invoice', 'CustomerId', 'Customer', 'required'],
  ['InvoiceLine', 'InvoiceId', 'Invoice', 'required'],
  ['InvoiceLine', 'TrackId', 'Track', 'required'],
  ['PlaylistTrack', 'PlaylistId', 'Playlist', 'required'],
  ['PlaylistTrack', 'TrackId', 'Track', 'required'],
]

/** Checks parsed JSON. Throws a {@link Failure} for the first fault, with a place such as `Track[12].UnitPrice`. */
export function checkDocument(json: unknown): Document {
  const given = checkMembers(json, undefined, TABLES)
  const tables = Object.fromEntries(TABLES.map((table) => [table, checkRows(table, given[table])]))
  for (const [from, field, to, need] of REFERENCES) {
    const keys = new Set(tables[to]!.map((row) => row[attributeOf(`${to}Id`)]))
    tables[from]!.forEach(({ [attributeOf(field)]: key }, at) => {
      if (key === null && need === 'required') refuse(`${from}[${at}].${field}`, 'it cannot be null.')
      if (key !== null && !keys.has(key))
        refuse(`${from}[${at}].${field}`, `the file has no ${to} with ${to}Id ${String(key)}.`)
    })
  }
  return tables as unknown as Document
}

function checkRows(table: Table, given: unknown): Row[] {
  if (!Array.isArray(given)) refuse(table, 'expected an array of rows.')
  const rows = given.map((item: unknown, at): Row => {
    const row = checkMembers(item, `${table}[${at}]`, FIELDS[table])
    return Object.fromEntries(
      FIELDS[table].map((field) => [attributeOf(field), typed(table, at, field, row[field])]),
    )
  })
  const key = table === 'PlaylistTrack' ? FIELDS[table] : [`${table}Id`]
  const firstPlaces = new Map<string, number>()
  rows.forEach((row, at) => {
    const identity = key.map((field) => `${field} ${String(row[attributeOf(field)])}`).join(' and ')
    const place = key.length === 1 ? `${table}[${at}].${key[0]}` : `${table}[${at}]`
    if (firstPlaces.has(identity))
      refuse(place, `${table}[${firstPlaces.get(identity)}] already has ${identity}.`)
    firstPlaces.set(identity, at)
  })
  if (table !== 'PlaylistTrack') checkValues(table, rows)
  return rows
}

/** Keys are compared before Varve has read them, so `"42"` must already be `42`. */
function typed(table: Table, at: number, field: string, value: unknown): unknown {
  if (value === null || !(field.endsWith('Id') || field === 'ReportsTo')) return value
  const key = typeof value === 'string' && /^-?\d+$/.test(value) ? Number(value) : value
  return Number.isInteger(key) ? key : refuse(`${table}[${at}].${field}`, 'expected an integer.')
}

/** The schema knows each column's type and size. A session is only a value, so trying rows on one changes nothing. */
function checkValues(entity: Entity, rows: readonly Row[]): void {
  try {
    createSession(schema).addAll(entity, rows as never)
  } catch (error) {
    if (!(error instanceof VarveError)) throw error
    const path = (error.path ?? '').replace(/\.\w/, (start) => start.toUpperCase())
    refuse(entity + path, error.message.slice(error.message.indexOf(': ') + 2))
  }
}

/** An absent member is refused too: read as empty, a misspelt table would delete all its rows. */
function checkMembers(value: unknown, place: string | undefined, names: readonly string[]): Row {
  const kind = place === undefined ? 'table' : 'field'
  const placeOf = (name: string): string => (place === undefined ? name : `${place}.${name}`)
  if (typeof value !== 'object' || value === null || Array.isArray(value))
    refuse(place ?? 'The document', `expected an object with the ${kind}s ${names.join(', ')}.`)
  for (const name of Object.keys(value)) {
    if (names.includes(name)) continue
    const shown = /^\w{1,60}$/.test(name) ? name : JSON.stringify(name.slice(0, 60))
    refuse(placeOf(shown), `there is no such ${kind}. Choose from: ${names.join(', ')}.`)
  }
  for (const name of names) {
    if (Object.hasOwn(value, name)) continue
    refuse(
      placeOf(name),
      `this ${kind} is missing. Give ${kind === 'table' ? 'its rows, or []' : 'a value'}.`,
    )
  }
  return value as Row
}

function attributeOf(field: string): string {
  return field[0]!.toLowerCase() + field.slice(1)
}

function refuse(place: string, problem: string): never {
  throw new Failure(`${place}: ${problem}`)
}
