// The migration. Varve's createTables() is for prototypes; an application spells out its own tables and indexes.
import { type Kysely, sql } from 'kysely'

const CONTACT = `address varchar(70), city varchar(40), state varchar(40), country varchar(40),
  postal_code varchar(10), phone varchar(24), fax varchar(24)`

/** Parents come first. */
const TABLES = {
  genre: 'genre_id int primary key, name varchar(120)',
  media_type: 'media_type_id int primary key, name varchar(120)',
  artist: 'artist_id int primary key, name varchar(120)',
  album: 'album_id int primary key, title varchar(160) not null, artist_id int not null references artist',
  track: `track_id int primary key, name varchar(200) not null,
    album_id int references album, media_type_id int not null references media_type, genre_id int references genre,
    composer varchar(220), milliseconds int not null, bytes int, unit_price numeric(10, 2) not null`,
  playlist: 'playlist_id int primary key, name varchar(120)',
  playlist_track: `playlist_id int references playlist, track_id int references track,
    primary key (playlist_id, track_id)`,
  employee: `employee_id int primary key, last_name varchar(20) not null, first_name varchar(20) not null,
    title varchar(30), reports_to int references employee, birth_date timestamp, hire_date timestamp,
    ${CONTACT}, email varchar(60)`,
  customer: `customer_id int primary key, first_name varchar(40) not null, last_name varchar(20) not null,
    company varchar(80), ${CONTACT}, email varchar(60) not null, support_rep_id int references employee`,
  invoice: `invoice_id int primary key, customer_id int not null references customer, invoice_date timestamp not null,
    billing_address varchar(70), billing_city varchar(40), billing_state varchar(40), billing_country varchar(40),
    billing_postal_code varchar(10), total numeric(10, 2) not null`,
  invoice_line: `invoice_line_id int primary key, invoice_id int not null references invoice,
    track_id int not null references track, unit_price numeric(10, 2) not null, quantity int not null`,
}

const FOREIGN_KEY = /(\w+) int (?:not null )?references/g

/** Creates the tables that do not exist, with an index on each foreign key, and returns their names. */
export async function createMissingTables(kysely: Kysely<unknown>): Promise<string[]> {
  const { rows } = await sql<{ name: string }>`
    select name from unnest(${Object.keys(TABLES)}::text[]) name where to_regclass(name) is null`.execute(
    kysely,
  )
  const missing = Object.entries(TABLES).filter(([table]) => rows.some(({ name }) => name === table))
  for (const [table, columns] of missing) {
    await sql.raw(`create table ${table} (${columns})`).execute(kysely)
    for (const [, column] of columns.matchAll(FOREIGN_KEY))
      await sql.raw(`create index on ${table} (${column})`).execute(kysely)
  }
  return missing.map(([table]) => table)
}
