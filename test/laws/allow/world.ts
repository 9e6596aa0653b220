// A random schema as plain data, and the same in Varve's words.
import {
  belongsTo,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  integer,
  manyToMany,
  type Schema,
  subtype,
  text,
  timestamptz,
  view,
} from 'varve'
import { z } from 'zod'
import type { Random } from '../random.js'

export interface Table {
  readonly name: string
  readonly key: readonly string[]
  readonly generated: boolean
  readonly versioned: boolean
  /** It has an `onWrite` column, and its `note` is read back. */
  readonly stamped: boolean
  /** A delete sets its column `gone`. */
  readonly soft: boolean
  readonly hidden: readonly string[]
  /** Its `kind` is `a`, which is the default, or `b`, which alone has the column `extra`. */
  readonly hasKinds: boolean
  /** Its relation `shown` leads to a view of the row itself, through which nothing may be written. */
  readonly isShown: boolean
  tenant: 'none' | 'required' | 'nullable'
  /** What `by` can match. */
  readonly uniques: string[][]
  readonly relations: Relation[]
}

export interface Link {
  readonly child: Table
  readonly parent: Table
  /** In the order of the parent's key. */
  readonly columns: readonly string[]
  /** The column that is not the tenant. It is `id` where the child's key is its parent's. */
  readonly column: string
  readonly required: boolean
  /** A parent has one child at most. */
  readonly single: boolean
  /** The child's column in which `down` keeps its order. No allow list names it. */
  position?: string
  touch?: boolean
  up?: Relation
  down?: Relation
}

export interface Join {
  readonly name: string
  readonly tables: readonly [Table, Table]
  readonly columns: readonly [string[], string[]]
  /** A row of the second table has one partner at most. */
  readonly single: boolean
}

export interface Relation {
  readonly name: string
  readonly kind: 'belongsTo' | 'hasOne' | 'hasMany' | 'manyToMany'
  readonly table: Table
  readonly target: Table
  readonly cascade: 'none' | 'delete' | 'orphan'
  readonly over: Link | Join
  /** In a join table, the end of `table`. */
  readonly end?: 0 | 1
  /** The one kind of the target that it holds. */
  only?: string
}

export interface World {
  readonly tables: readonly Table[]
  readonly links: readonly Link[]
  readonly joins: readonly Join[]
}

export function randomWorld(random: Random): World {
  const tenants = random.pick([0, 0.5, 0.9])
  const softs = random.pick([0, 0, 0.5, 1])
  const tables: Table[] = []
  const links: Link[] = []
  const addLink = (child: Table, parent: Table, isKey: boolean): void => {
    const name = `r${links.length}`
    const column = isKey ? 'id' : `${name}x`
    const required = isKey || (tables.indexOf(parent) < tables.indexOf(child) && random.chance(0.4))
    if (parent.key.includes('tenant') && child.tenant !== 'required')
      child.tenant = required || random.chance(0.6) ? 'required' : 'nullable'
    const [isOne, singleParent] = [isKey || random.chance(0.3), random.chance(0.15)]
    const columns = parent.key.map((part) => (part === 'id' ? column : part))
    const link: Link = { child, parent, columns, column, required, single: isOne || singleParent }
    const sides = random.pick(['up', 'down', 'both', 'both', 'both'])
    if (sides !== 'down') {
      const cascade = singleParent ? 'orphan' : 'none'
      link.touch = random.chance(0.3)
      link.up = { name, kind: 'belongsTo', table: child, target: parent, cascade, over: link }
      child.relations.push(link.up)
    }
    if (sides !== 'up') {
      const kind = isOne ? 'hasOne' : 'hasMany'
      const cascade = random.pick(required ? REQUIRED_CASCADES : CASCADES)
      link.down = { name: `${name}s`, kind, table: parent, target: child, cascade, over: link }
      parent.relations.push(link.down)
      if (!isOne && random.chance(0.35)) link.position = `${name}at`
      else if (!isOne && child.hasKinds && random.chance(0.6)) link.down.only = random.pick(KINDS)
    }
    if (!isKey && random.chance(0.4)) child.uniques.push([column, 'name'])
    links.push(link)
  }
  for (let count = random.between(2, 4); tables.length < count;) {
    const parent = tables.length > 0 && random.chance(0.15) ? random.pick(tables) : undefined
    const key = parent?.key ?? (random.chance(tenants) ? random.shuffled(['tenant', 'id']) : ['id'])
    const table: Table = {
      name: `t${tables.length}`,
      key,
      generated: parent === undefined && key.length === 1 && random.chance(0.6),
      versioned: random.chance(0.2),
      stamped: random.chance(0.3),
      soft: random.chance(softs),
      hidden: ['note', 'code'].filter(() => random.chance(0.2)),
      hasKinds: random.chance(0.3),
      isShown: random.chance(0.15),
      tenant: key.length > 1 ? 'required' : 'none',
      uniques: [['code']],
      relations: [],
    }
    tables.push(table)
    if (parent !== undefined) addLink(table, parent, true)
  }
  for (let count = random.between(1, 5); count > 0; count--)
    addLink(random.pick(tables), random.pick(tables), false)
  const joins = Array.from({ length: random.pick([0, 1, 1, 2]) }, (_, at) =>
    randomJoin(random, tables, `j${at}`),
  )
  return { tables, links, joins }
}

/** What the validator of `code` refuses, in the tables that have one. */
export const INVALID = 'text 3'
export const isValidated = ({ relations }: Table): boolean => relations.length % 2 === 1

export const KINDS = ['a', 'b']
const CASCADES = ['none', 'none', 'delete', 'orphan'] as const
const REQUIRED_CASCADES = ['delete', 'orphan', 'orphan', 'orphan'] as const

function randomJoin(random: Random, all: readonly Table[], name: string): Join {
  const tables = [random.pick(all), random.pick(all)] as const
  const sharesTenant = random.chance(0.6)
  const columnsOf = (end: 0 | 1): string[] =>
    tables[end].key.map((part) => (part === 'tenant' && sharesTenant ? part : `${part}${'ab'[end]}`))
  const join: Join = { name, tables, columns: [columnsOf(0), columnsOf(1)], single: random.chance(0.15) }
  for (const end of random.chance(0.7) ? ([0, 1] as const) : ([0] as const)) {
    tables[end].relations.push({
      name: `${name}${'ab'[end]}`,
      kind: 'manyToMany',
      table: tables[end],
      target: tables[1 - end]!,
      cascade: join.single && end === 0 ? 'orphan' : 'none',
      over: join,
      end,
    })
  }
  return join
}

/** The columns that a list may name. `mark` is never one: it tells a row after its key has changed. */
export function columnsOf({ links }: World, table: Table): string[] {
  const foreign = links.filter(({ child }) => child === table).map(({ column }) => column)
  return [
    ...new Set(['id', 'name', 'note', 'code', ...(table.tenant === 'none' ? [] : ['tenant']), ...foreign]),
    ...(table.soft ? ['gone'] : []),
    ...(table.hasKinds ? ['kind', 'extra'] : []),
  ]
}

export function schemaOf(world: World, isScoped: boolean): Schema {
  const entities = world.tables.map((table) => {
    const fields: Record<string, unknown> = {}
    const id = integer().primaryKey()
    for (const part of table.key)
      fields[part] = part === 'tenant' ? text().primaryKey() : table.generated ? id.generated() : id
    if (table.tenant !== 'none') fields['tenant'] ??= table.tenant === 'nullable' ? text().nullable() : text()
    for (const name of ['name', 'note', 'code']) fields[name] = text().nullable()
    if (isValidated(table))
      fields['code'] = text()
        .validate(z.string().refine((code) => code !== INVALID))
        .nullable()
    fields['mark'] = text().nullable().unique()
    if (table.soft) fields['gone'] = timestamptz().nullable()
    if (table.versioned) fields['version'] = integer().version()
    if (table.stamped)
      fields['stamp'] = integer()
        .nullable()
        .onWrite(() => 1)
    if (table.stamped) fields['note'] = text().nullable().readBack()
    for (const { child, column, required } of world.links)
      if (child === table) fields[column] ??= required ? integer() : integer().nullable()
    for (const { child, position } of world.links)
      if (child === table && position) fields[position] = integer().nullable()
    for (const name of table.hidden) fields[name] = (fields[name] as ReturnType<typeof text>).hidden()
    if (table.hasKinds) fields['kind'] = text().default('a')
    if (table.isShown) fields['shown'] = hasOne(`${table.name}v`, { foreignKey: table.key } as never)
    for (const relation of table.relations) fields[relation.name] = builderOf(relation)
    return [
      table.name,
      entity(
        fields as never,
        {
          unique: table.uniques.map((columns) => ({ columns })),
          ...(isScoped && table.key.includes('tenant') && { scope: ['tenant'] }),
          ...(table.soft && { softDelete: 'gone' }),
        } as never,
      ),
    ]
  })
  return defineSchema(
    Object.fromEntries([...entities, ...world.tables.flatMap(derivedFrom)]) as never,
  ) as Schema
}

/** The subtypes and the view of a table. */
function derivedFrom({ name, key, hasKinds, isShown }: Table): [string, unknown][] {
  const derived: [string, unknown][] = []
  if (hasKinds)
    derived.push(
      [`${name}a`, subtype(name, { kind: 'a' }, {})],
      [`${name}b`, subtype(name, { kind: 'b' }, { extra: text().nullable() })],
    )
  const keyFields = key.map((part) => [part, (part === 'id' ? integer() : text()).primaryKey()])
  const fields = { ...Object.fromEntries(keyFields), name: text().nullable() } as never
  if (isShown) derived.push([`${name}v`, view(fields, { sql: `select ${key.join()}, name from ${name}` })])
  return derived
}

function builderOf({ kind, target, cascade, over, end = 0, only = '' }: Relation): unknown {
  const options = {
    ...(cascade !== 'none' && { cascade: cascade === 'delete' ? ['all'] : ['all', 'delete-orphan'] }),
    ...(cascade === 'orphan' && (kind === 'belongsTo' || kind === 'manyToMany') && { singleParent: true }),
    ...('tables' in over
      ? { through: over.name, ownKey: over.columns[end], targetKey: over.columns[1 - end] }
      : {
          foreignKey: over.columns,
          ...(kind === 'hasMany' && { position: over.position }),
          ...(kind === 'belongsTo' && { touch: over.touch }),
        }),
  }
  const make = { belongsTo, hasOne, hasMany, manyToMany }[kind] as (
    target: string,
    options: object,
  ) => unknown
  return make(target.name + only, options)
}
