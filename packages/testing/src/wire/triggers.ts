// A trigger or a rule may change any row, so a recording notes which tables have one.
import { type Kysely, type RawBuilder, sql } from 'kysely'
import { scopeOf } from '../../../kysely/src/dialects/index.js'
import type { DialectName } from '../../../kysely/src/sql/dialect.js'
import type { AnyTables } from '../../../kysely/src/sql/query.js'
import type { Model } from '../../../core/src/schema/model.js'
import { joinName } from '../rows/tables.js'

interface Found {
  readonly name: string
  readonly space: string
  readonly visible: unknown
}

const CATALOGS: Record<DialectName, RawBuilder<Found>> = {
  postgres: sql`
    select c.relname::text as name, n.nspname::text as space, pg_table_is_visible(c.oid)::int as visible
    from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where c.relhasrules or c.oid in (
      with recursive fired as (
        select tgrelid as oid from pg_trigger where not tgisinternal
        union select inhparent from pg_inherits join fired on inhrelid = fired.oid)
      select oid from fired)`,
  mysql: sql`
    select event_object_table as name, event_object_schema as space, event_object_schema = database() as visible
    from information_schema.triggers
    union select table_name, table_schema, table_schema = database() from information_schema.views`,
  sqlite: sql`
    select tbl_name as name, 'main' as space, 1 as visible from sqlite_master where type = 'trigger'
    union select tbl_name, 'temp', 1 from sqlite_temp_master where type = 'trigger'`,
}

/** The entities and the join tables, named as in a diff. A view counts, since a write to it changes other tables. */
export async function tablesWithTriggers(kysely: Kysely<AnyTables>, model: Model): Promise<string[]> {
  const { dialect, defaultSchema } = scopeOf(kysely, model)
  const { rows } = await CATALOGS[dialect.name].execute(kysely.withoutPlugins())
  const isAmong = ({
    table,
    schema = defaultSchema,
  }: {
    table: string
    schema: string | undefined
  }): boolean =>
    rows.some(
      ({ name, space, visible }) =>
        name.toLowerCase() === table.toLowerCase() &&
        (schema === undefined ? Number(visible) === 1 : space === schema),
    )
  return [
    ...model.entities.filter(isAmong).map(({ name }) => name),
    ...model.joins.filter(isAmong).map(joinName),
  ]
}
