// What PostgreSQL's catalog says of some tables, read in one query and so from one snapshot.
import { CompiledQuery, type Kysely } from 'kysely'
import { type CatalogForeignKey, sharedByPartitions } from './foreign-keys.js'

/** A type. Others are named by their oid. */
export interface CatalogType {
  readonly oid: string
  /** Its name in pg_type, for a built-in type alone. */
  readonly builtIn: string | null
  readonly name: string
  /** As SQL spells it, with no size. */
  readonly sql: string
  /** A string type, to which text can be assigned. */
  readonly isString: boolean
  readonly labels: readonly string[] | null
  readonly element: string | null
  readonly domain: {
    readonly base: string
    readonly modifier: number
    readonly notNull: boolean
    readonly default: string | null
  } | null
}

/** A column of a table or view. */
export interface CatalogColumn {
  readonly name: string
  readonly type: string
  /** The encoded size, or -1. */
  readonly modifier: number
  readonly dimensions: number
  /** The type as SQL spells it, with its size. */
  readonly sql: string
  readonly notNull: boolean
  /** The default, or the expression of a computed column. */
  readonly expression: string | null
  readonly isComputed: boolean
  readonly identity: 'always' | 'by default' | null
  readonly comment: string | null
}

/** A primary key, a unique constraint or index, or an exclusion constraint. */
export interface CatalogIndex {
  readonly name: string
  readonly columns: readonly string[]
  readonly isPrimary: boolean
  readonly deferrable: boolean
  /** Why it does not simply make its columns unique. */
  readonly oddity: 'partial' | 'expression' | 'exclusion' | 'invalid' | null
  /** Its columns and expressions, and its WHERE, as the server prints them. */
  readonly terms: readonly string[]
  readonly predicate: string | null
}

/** A trigger that runs before each row is inserted or updated, and so may change it. */
export interface CatalogTrigger {
  readonly name: string
  readonly routine: string
  readonly source: string
  readonly firstArgument: string
}

/** A table, or something that is queried like one. */
export interface CatalogTable {
  readonly oid: string
  readonly schema: string
  readonly name: string
  readonly kind: 'table' | 'view' | 'materialized view' | 'foreign table'
  readonly comment: string | null
  readonly extension: string | null
  /** The oid of the topmost table that it is a partition of. */
  readonly partitionOf: string | null
  /** Other tables inherit from it. Partitions do not count. */
  readonly hasHeirs: boolean
  readonly hasRules: boolean
  /** A trigger may fill in the columns of a new row. */
  readonly hasInsertTrigger: boolean
  readonly triggers: readonly CatalogTrigger[]
  readonly columns: readonly CatalogColumn[]
  readonly indexes: readonly CatalogIndex[]
  /** Oldest first, which is the order in which their actions run. Then those that most of its partitions have. */
  readonly foreignKeys: readonly CatalogForeignKey[]
}

/** The answer to a {@link CatalogRequest}. */
export interface Catalog {
  readonly tables: readonly CatalogTable[]
  readonly types: ReadonlyMap<string, CatalogType>
  /** The oid of each table and type that was asked for by name, or null if there is none. */
  readonly tableOids: ReadonlyMap<string, string | null>
  readonly typeOids: ReadonlyMap<string, string | null>
}

/** Whole database schemas, or tables and types by their names in SQL, which the search path resolves. */
export interface CatalogRequest {
  readonly schemas?: readonly string[]
  readonly tables?: readonly string[]
  readonly types?: readonly string[]
}

const given = (list: keyof CatalogRequest): string =>
  `(select json_array_elements_text($1::text::json -> '${list}') as name) given`

const list = (select: string, order: string): string =>
  `(select coalesce(json_agg(to_jsonb(item) - 'place' order by ${order}), '[]') from (${select}) item)`

const columnNames = (table: string, numbers: string): string =>
  `array(select a.attname::text from unnest(${numbers}) with ordinality k(number, place)
     join pg_attribute a on a.attrelid = ${table} and a.attnum = k.number order by k.place)`

const action = (code: string): string =>
  `case ${code} when 'a' then 'no action' when 'r' then 'restrict' when 'c' then 'cascade'
     when 'n' then 'set null' else 'set default' end`

const COLUMNS = `
  select a.attnum as place, a.attname as name, a.atttypid::text as type, a.atttypmod as modifier,
    a.attndims as dimensions, format_type(a.atttypid, a.atttypmod) as sql, a.attnotnull as "notNull",
    pg_get_expr(d.adbin, d.adrelid) as expression, a.attgenerated <> '' as "isComputed",
    case a.attidentity when 'a' then 'always' when 'd' then 'by default' end as identity,
    col_description(c.oid, a.attnum) as comment
  from pg_attribute a left join pg_attrdef d on d.adrelid = a.attrelid and d.adnum = a.attnum
  where a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped`

const INDEXES = `
  select x.relname as name, ${columnNames('c.oid', '(i.indkey::int2[])[0:i.indnkeyatts - 1]')} as columns,
    i.indisprimary as "isPrimary", not i.indimmediate as deferrable,
    array(select pg_get_indexdef(i.indexrelid, k, false) from generate_series(1, i.indnkeyatts) k order by k) as terms,
    pg_get_expr(i.indpred, i.indrelid) as predicate,
    case when not i.indisunique then 'exclusion' when not i.indisvalid then 'invalid'
      when i.indpred is not null then 'partial' when i.indexprs is not null then 'expression' end as oddity
  from pg_index i join pg_class x on x.oid = i.indexrelid
  where i.indrelid = c.oid and (i.indisunique or i.indisexclusion)`

// to_jsonb reads the columns that older servers lack. One to a partitioned table has a copy for each partition.
const foreignKeysOf = (table: string): string => `
  select f.oid::bigint as place, f.conname as name, ${columnNames(table, 'f.conkey')} as columns,
    pn.nspname as "parentSchema", p.relname as "parentTable", ${columnNames('p.oid', 'f.confkey')} as "parentColumns",
    ${action('f.confdeltype')} as "onDelete", ${action('f.confupdtype')} as "onUpdate", f.condeferred as deferred,
    not (to_jsonb(f) @> '{"conperiod": true}' or to_jsonb(f) @> '{"conenforced": false}') as "isPlain"
  from pg_constraint f join pg_class p on p.oid = f.confrelid join pg_namespace pn on pn.oid = p.relnamespace
  where f.conrelid = ${table} and f.contype = 'f'
    and not exists (select from pg_constraint o where o.oid = f.conparentid and o.confrelid <> f.confrelid)`

const PARTITIONS = `
  select leaf.relid::oid::bigint as place, ${list(foreignKeysOf('leaf.relid'), 'place')} as "foreignKeys"
  from pg_partition_tree(c.oid) leaf where c.relkind = 'p' and leaf.isleaf`

// Bits 1, 2, 4 and 16 of tgtype: for each row, before, insert, update. Each argument ends in a NUL.
const TRIGGERS = `
  select g.tgname as name, r.proname as routine, r.prosrc as source,
    convert_from(substring(g.tgargs for greatest(position(decode('00', 'hex') in g.tgargs) - 1, 0)), current_setting('server_encoding')) as "firstArgument"
  from pg_trigger g join pg_proc r on r.oid = g.tgfoid
  where g.tgrelid = c.oid and g.tgtype & 3 = 3 and g.tgtype & 20 <> 0 and g.tgenabled <> 'D'`

const TABLES = `
  select c.oid::text as oid, n.nspname as schema, c.relname as name, obj_description(c.oid, 'pg_class') as comment,
    case c.relkind when 'v' then 'view' when 'm' then 'materialized view' when 'f' then 'foreign table'
      else 'table' end as kind,
    (select e.extname from pg_depend d join pg_extension e on e.oid = d.refobjid
      where d.classid = 'pg_class'::regclass and d.objid = c.oid and d.deptype = 'e') as extension,
    case when c.relispartition then pg_partition_root(c.oid)::oid::text end as "partitionOf",
    c.relkind = 'r' and exists (select from pg_inherits where inhparent = c.oid) as "hasHeirs",
    exists (select from pg_rewrite where ev_class = c.oid and ev_type <> '1') as "hasRules",
    exists (select from pg_trigger where tgrelid = c.oid and tgtype & 7 = 7 and tgenabled <> 'D') as "hasInsertTrigger",
    ${list(TRIGGERS, 'name')} as triggers,
    ${list(COLUMNS, 'place')} as columns, ${list(INDEXES, 'name')} as indexes,
    ${list(foreignKeysOf('c.oid'), 'place')} as "foreignKeys", ${list(PARTITIONS, 'place')} as partitions
  from wanted join pg_class c using (oid) join pg_namespace n on n.oid = c.relnamespace`

const TYPES = `
  select t.oid::text as oid, t.typname as name, format_type(t.oid, null) as sql, t.typcategory = 'S' as "isString",
    case when t.typnamespace = 'pg_catalog'::regnamespace then t.typname end as "builtIn",
    (select json_agg(enumlabel order by enumsortorder) from pg_enum where enumtypid = t.oid) as labels,
    (select e.oid::text from pg_type e where e.oid = t.typelem and e.typarray = t.oid) as element,
    case when t.typtype = 'd' then json_build_object('base', t.typbasetype::text, 'modifier', t.typtypmod,
      'notNull', t.typnotnull, 'default', pg_get_expr(t.typdefaultbin, 0)) end as domain
  from used join pg_type t using (oid)`

const CATALOG = `
  with recursive wanted as (
    select oid from pg_class where relkind in ('r', 'p', 'v', 'm', 'f') and (
      relnamespace in (select oid from pg_namespace where nspname in (select name from ${given('schemas')}))
      or oid in (select to_regclass(name)::oid from ${given('tables')}))
  ), used as (
    select atttypid as oid from pg_attribute where attrelid in (select oid from wanted) and attnum > 0
    union select to_regtype(name)::oid from ${given('types')}
    union select unnest(array[t.typelem, t.typbasetype]) from used join pg_type t using (oid)
  )
  select json_build_object(
    'tables', ${list(TABLES, 'schema, name')},
    'types', ${list(TYPES, 'oid')},
    'tableOids', array(select json_build_array(name, to_regclass(name)::oid::text) from ${given('tables')}),
    'typeOids', array(select json_build_array(name, to_regtype(name)::oid::text) from ${given('types')})
  )::text as catalog`

/**
 * The server takes the query to be costly, and would compile it for seconds to run it for milliseconds. A setting
 * holds for a transaction, so this opens one, or puts the setting back in the caller's.
 */
async function queryWithoutJit<DB>(kysely: Kysely<DB>, query: CompiledQuery): Promise<string> {
  const read = async (transaction: Kysely<DB>): Promise<string> => {
    const first = async (each: CompiledQuery): Promise<string> =>
      Object.values((await transaction.executeQuery<Record<string, string>>(each)).rows[0]!)[0]!
    const setJit = (value: string): Promise<string> =>
      first(CompiledQuery.raw("select set_config('jit', $1, true)", [value]))
    const before = kysely.isTransaction ? await first(CompiledQuery.raw('show jit')) : undefined
    await setJit('off')
    const answer = await first(query)
    if (before !== undefined) await setJit(before)
    return answer
  }
  return kysely.isTransaction ? read(kysely) : kysely.transaction().execute(read)
}

/** The answer travels as text, so that neither a type parser nor a plugin has a say. Needs PostgreSQL 12. */
export async function readCatalog<DB>(kysely: Kysely<DB>, request: CatalogRequest): Promise<Catalog> {
  const query = CompiledQuery.raw(CATALOG, [JSON.stringify(request)])
  const answer = await queryWithoutJit(kysely.withoutPlugins(), query)
  const { tables, types, tableOids, typeOids } = JSON.parse(answer) as {
    tables: (CatalogTable & { partitions: Pick<CatalogTable, 'foreignKeys'>[] })[]
    types: CatalogType[]
  } & Record<'tableOids' | 'typeOids', [string, string | null][]>
  return {
    tables: tables.map(({ partitions, foreignKeys, ...table }) => {
      const shared = sharedByPartitions(
        foreignKeys,
        partitions.map((each) => each.foreignKeys),
      )
      return { ...table, foreignKeys: [...foreignKeys, ...shared] }
    }),
    types: new Map(types.map((type) => [type.oid, type])),
    tableOids: new Map(tableOids),
    typeOids: new Map(typeOids),
  }
}

/** Whether two lists hold the same names, in any order. */
export function sameNames(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((name) => b.includes(name)) && b.every((name) => a.includes(name))
}
