// A trigger or a rule may change any row, and any write may change what a view shows. So a recording notes where they are.
import { type Kysely, type RawBuilder, sql } from 'kysely'
import type { Model, Table } from '#core'
import { type AnyTables, type DialectName, scopeOf } from '#kysely'
import { joinName } from '../rows/tables.js'

type Kind = 'triggers' | 'views'

interface Found {
  readonly kind: Kind
  readonly name: string
  readonly space: string
  readonly visible: unknown
}

/** A write to a view changes other tables, so a view is of both kinds. */
const CATALOGS: Record<DialectName, RawBuilder<Found>> = {
  postgres: sql`
    with recursive fired as (
      select tgrelid as oid from pg_trigger where not tgisinternal
      union select inhparent from pg_inherits join fired on inhrelid = fired.oid),
    found as (
      select 'triggers' as kind, oid from fired
      union select 'triggers', oid from pg_class where relhasrules
      union select 'views', oid from pg_class where relkind = 'v' or relrowsecurity)
    select kind, relname::text as name, nspname::text as space, pg_table_is_visible(c.oid)::int as visible
    from found join pg_class c on c.oid = found.oid join pg_namespace n on n.oid = relnamespace`,
  mysql: sql`
    select 'triggers' as kind, event_object_table as name, event_object_schema as space, event_object_schema = database() as visible
    from information_schema.triggers
    union select kind, table_name, table_schema, table_schema = database()
    from information_schema.views, (select 'triggers' as kind union select 'views') kinds`,
  sqlite: sql`
    select type || 's' as kind, tbl_name as name, 'main' as space, 1 as visible
    from (select type, tbl_name from sqlite_master union select type, tbl_name from sqlite_temp_master)
    where type in ('trigger', 'view')`,
}

/** The entities and the join tables of each kind. */
export async function readCatalog(kysely: Kysely<AnyTables>, model: Model): Promise<Record<Kind, string[]>> {
  const { dialect, defaultSchema } = scopeOf(kysely, model)
  const { rows } = await CATALOGS[dialect.name].execute(kysely.withoutPlugins())
  const namesOf = (wanted: Kind): string[] => {
    const isListed = ({ table, schema = defaultSchema }: Table): boolean =>
      rows.some(
        ({ kind, name, space, visible }) =>
          kind === wanted &&
          name.toLowerCase() === table.toLowerCase() &&
          (schema === undefined ? Number(visible) === 1 : space === schema),
      )
    return [
      ...model.entities.filter(isListed).map(({ name }) => name),
      ...model.joins.filter(isListed).map(joinName),
    ]
  }
  return { triggers: namesOf('triggers'), views: namesOf('views') }
}
