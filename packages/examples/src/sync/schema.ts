// The music store as Varve sees it. Table and column names are these names in snake_case.
import {
  belongsTo,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  numeric,
  text,
  timestamp,
} from 'varve'

const key = integer().primaryKey()
const money = numeric({ precision: 10, scale: 2 })

const contact = {
  address: text({ length: 70 }).nullable(),
  city: text({ length: 40 }).nullable(),
  state: text({ length: 40 }).nullable(),
  country: text({ length: 40 }).nullable(),
  postalCode: text({ length: 10 }).nullable(),
  phone: text({ length: 24 }).nullable(),
  fax: text({ length: 24 }).nullable(),
}

/** A child that cannot be without its parent goes when the parent goes, or lets go of it. */
const owned = ['all', 'delete-orphan'] as const

/** The ten entities. The eleventh table, `playlist_track`, is the relation `Playlist.tracks`. */
export const schema = defineSchema({
  Genre: entity({ genreId: key, name: text({ length: 120 }).nullable() }),
  MediaType: entity({ mediaTypeId: key, name: text({ length: 120 }).nullable() }),

  Artist: entity({
    artistId: key,
    name: text({ length: 120 }).nullable(),
    albums: hasMany('Album', { foreignKey: 'artistId', cascade: owned, onUpdate: 'no action' }),
  }),
  Album: entity({
    albumId: key,
    title: text({ length: 160 }),
    artistId: integer(),
    // Not owned: a track may be on no album.
    tracks: hasMany('Track', { foreignKey: 'albumId', onUpdate: 'no action' }),
  }),
  Track: entity({
    trackId: key,
    name: text({ length: 200 }),
    albumId: integer().nullable(),
    mediaTypeId: integer(),
    genreId: integer().nullable(),
    composer: text({ length: 220 }).nullable(),
    milliseconds: integer(),
    bytes: integer().nullable(),
    unitPrice: money,
    mediaType: belongsTo('MediaType', { foreignKey: 'mediaTypeId', onUpdate: 'no action' }),
    genre: belongsTo('Genre', { foreignKey: 'genreId', onUpdate: 'no action' }),
  }),
  Playlist: entity({
    playlistId: key,
    name: text({ length: 120 }).nullable(),
    tracks: manyToMany('Track', { through: 'playlist_track', ownKey: 'playlist_id', targetKey: 'track_id' }),
  }),

  Employee: entity({
    employeeId: key,
    lastName: text({ length: 20 }),
    firstName: text({ length: 20 }),
    title: text({ length: 30 }).nullable(),
    reportsTo: integer().nullable(),
    birthDate: timestamp().nullable(),
    hireDate: timestamp().nullable(),
    ...contact,
    email: text({ length: 60 }).nullable(),
    reports: hasMany('Employee', { foreignKey: 'reportsTo', onUpdate: 'no action' }),
  }),

  Customer: entity({
    customerId: key,
    firstName: text({ length: 40 }),
    lastName: text({ length: 20 }),
    company: text({ length: 80 }).nullable(),
    ...contact,
    email: text({ length: 60 }),
    supportRepId: integer().nullable(),
    supportRep: belongsTo('Employee', { foreignKey: 'supportRepId', onUpdate: 'no action' }),
    invoices: hasMany('Invoice', { foreignKey: 'customerId', cascade: owned, onUpdate: 'no action' }),
  }),
  Invoice: entity({
    invoiceId: key,
    customerId: integer(),
    invoiceDate: timestamp(),
    billingAddress: text({ length: 70 }).nullable(),
    billingCity: text({ length: 40 }).nullable(),
    billingState: text({ length: 40 }).nullable(),
    billingCountry: text({ length: 40 }).nullable(),
    billingPostalCode: text({ length: 10 }).nullable(),
    total: money,
    lines: hasMany('InvoiceLine', { foreignKey: 'invoiceId', cascade: owned, onUpdate: 'no action' }),
  }),
  InvoiceLine: entity({
    invoiceLineId: key,
    invoiceId: integer(),
    trackId: integer(),
    unitPrice: money,
    quantity: integer(),
    track: belongsTo('Track', { foreignKey: 'trackId', onUpdate: 'no action' }),
  }),
})

/** The type of {@link schema}. */
export type MusicStore = typeof schema
