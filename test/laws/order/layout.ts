// Random tables and constraints, and the DDL that declares them.
import type { Random } from '../random.js'

export interface Unique {
  readonly columns: string[]
  readonly deferrable: boolean
  /** Of a partial index: one column, and what it must hold. */
  readonly where?: Record<string, number | null | { not: null }>
}

export interface Table {
  readonly name: string
  /** For each column, whether it takes NULL. `k` is a discriminator, which is 1 or 2. */
  readonly columns: Record<string, boolean>
  readonly key: string[]
  readonly isGenerated: boolean
  /** A unique key with the column `code`, which foreign keys may refer to. */
  otherKey?: string[]
  readonly uniques: Unique[]
  readonly version: 'counter' | 'database' | undefined
  readonly isJoin: boolean
  /** It has `stamp`, which `onWrite` sets to STAMP, and `echo`, which a trigger sets to `u` and which is read back. */
  isStamped?: boolean
  hidden?: string[]
}

export interface ForeignKey {
  /** The name of its `belongsTo`. That of the parent's collection has an `s` more. */
  readonly name: string
  readonly child: Table
  readonly parent: Table
  /** The parent's key, or its other one. */
  readonly references: string[]
  readonly columns: string[]
  onDelete: 'cascade' | 'set null' | 'restrict' | 'no action' | undefined
  readonly onUpdate: 'cascade' | 'no action' | undefined
  readonly deferred: boolean
  readonly hasParentRelation: boolean
  /** The parent's collection, if it has one. */
  readonly collection: { deletes: boolean; orphans: boolean; passive: boolean | 'all' } | undefined
  /** The collection is an ordered list, with `u` as its position. */
  isOrdered?: boolean
  touches?: boolean
  /** Only subtype 1 of the child has it. */
  isOfSubtype?: boolean
  /** It refers to subtype 1 of the parent. */
  isToSubtype?: boolean
  /** The parent has a collection for each subtype of the child. */
  isSplit?: boolean
  /** The parent also sees its children through a view. */
  isViewed?: boolean
}

export interface Layout {
  readonly tables: Table[]
  /** A join table has two, one after the other. */
  readonly foreignKeys: ForeignKey[]
}

export const TENANT = 't'
export const STAMP = 7

export function isNullable({ child, columns }: ForeignKey): boolean {
  return columns.some((name) => child.columns[name])
}

export function otherEnd({ foreignKeys }: Layout, end: ForeignKey): ForeignKey {
  return foreignKeys.find((each) => each.child === end.child && each !== end)!
}

function addForeignKey(random: Random, layout: Layout, child: Table, parent: Table, isIdentifying: boolean) {
  const name = `f${layout.foreignKeys.length}`
  const nullable = !isIdentifying && random.chance(0.55)
  const sharesTenant = TENANT in child.columns && random.chance(0.8)
  const references = parent.otherKey !== undefined && random.chance(0.7) ? parent.otherKey : parent.key
  const columns = references.map((each, at) => (each === TENANT && sharesTenant ? each : `${name}c${at}`))
  for (const column of columns) child.columns[column] ??= nullable
  const isAllNullable = columns.every((column) => child.columns[column])
  const actions = [undefined, 'no action', 'restrict', 'cascade', 'cascade'] as const
  const onDelete = random.pick([...actions, ...(isAllNullable ? (['set null', 'set null'] as const) : [])])
  const acts = onDelete === 'cascade' || onDelete === 'set null'
  const hasCollection = random.chance(0.65)
  const passive = acts && random.chance(0.4) && (random.chance(0.3) ? 'all' : true)
  const deletes = passive ? passive === true && onDelete === 'cascade' : random.chance(nullable ? 0.4 : 0.9)
  layout.foreignKeys.push({
    name,
    child,
    parent,
    references,
    columns,
    onDelete,
    onUpdate: random.pick([undefined, 'cascade', 'cascade', 'no action']),
    deferred: random.chance(0.2),
    hasParentRelation: !hasCollection || random.chance(0.7),
    collection: hasCollection ? { deletes, orphans: deletes && random.chance(0.5), passive } : undefined,
  })
  return columns
}

function addTable(random: Random, layout: Layout): void {
  const kind = random.pick(['natural', 'natural', 'generated', 'tenant', 'tenant', 'dependent', 'dependent'])
  const table: Table = {
    name: `e${layout.tables.length}`,
    columns: { id: false, note: true, u: random.chance(0.5) },
    key: ['id'],
    isGenerated: kind === 'generated',
    uniques: [],
    version: random.pick([undefined, undefined, 'counter', 'database']),
    isJoin: false,
  }
  if (kind === 'tenant' || random.chance(0.15)) table.columns[TENANT] = false
  if (kind === 'tenant') table.key.unshift(TENANT)
  const owners = layout.tables.filter(({ key }) => key.length < 3)
  if (kind === 'dependent' && owners.length > 0)
    table.key.unshift(...addForeignKey(random, layout, table, random.pick(owners), true))
  if (random.chance(0.25)) {
    table.columns.code = false
    table.otherKey = random.pick([
      ['code'],
      ['code'],
      ['code', 'id'],
      [TENANT in table.columns ? TENANT : 'id', 'code'],
    ])
  }
  layout.tables.push(table)
}

function addJoin(random: Random, layout: Layout, entities: readonly Table[]): void {
  const name = `j${layout.tables.length}`
  const child: Table = {
    name,
    columns: {},
    key: [],
    isGenerated: false,
    uniques: [],
    version: undefined,
    isJoin: true,
  }
  layout.tables.push(child)
  for (const hasCollection of [true, random.chance(0.5)]) {
    const [link, parent] = [`f${layout.foreignKeys.length}`, random.pick(entities)]
    const columns = parent.key.map((_, at) => `${link}c${at}`)
    for (const column of columns) child.columns[column] = false
    child.key.push(...columns)
    const onDelete = hasCollection && random.chance(0.4) ? 'cascade' : undefined
    const passive = onDelete !== undefined && random.chance(0.5)
    layout.foreignKeys.push({
      name: link,
      child,
      parent,
      references: parent.key,
      columns,
      onDelete,
      onUpdate: 'cascade',
      deferred: false,
      hasParentRelation: false,
      collection: hasCollection ? { deletes: true, orphans: false, passive } : undefined,
    })
  }
}

/** Below a passive delete the database's actions match the relations, or the outcome would depend on what is loaded. */
function alignBelowPassive({ foreignKeys }: Layout): void {
  const below = new Set(
    foreignKeys
      .filter(({ collection, onDelete }) => collection?.passive && onDelete === 'cascade')
      .map(({ child }) => child),
  )
  for (const table of below) {
    for (const link of foreignKeys.filter(({ parent }) => parent === table)) {
      const { collection, columns, child } = link
      if (collection !== undefined && !collection.passive) {
        collection.deletes ||= !columns.every((name) => child.columns[name])
        link.onDelete = collection.deletes ? 'cascade' : 'set null'
      }
      if (link.onDelete === 'cascade') below.add(child)
    }
  }
}

export function randomLayout(random: Random): Layout {
  const layout: Layout = { tables: [], foreignKeys: [] }
  const count = random.pick([1, 2, 2, 2, 3, 3, 3, 4, 4, 5, 6, 8])
  while (layout.tables.length < count) addTable(random, layout)
  const entities = [...layout.tables]
  const mayPointBack = random.chance(0.5)
  for (let more = random.between(1, count + 1); more > 0; more--) {
    const [a, b] = [random.between(0, count - 1), random.between(0, count - 1)]
    const [child, parent] = mayPointBack ? [a, b] : [Math.max(a, b), Math.min(a, b)]
    addForeignKey(random, layout, entities[child]!, entities[parent]!, false)
  }
  for (const table of entities.filter(() => random.chance(0.7))) {
    const links = layout.foreignKeys.filter(({ child }) => child === table).map(({ columns }) => columns)
    const scope = random.pick([[], [], ...links, TENANT in table.columns ? [TENANT] : []])
    const columns = [...scope, 'u']
    const tested = [
      'note',
      'note',
      ...links.flat().filter((name) => table.columns[name] && !columns.includes(name)),
    ]
    const column = random.chance(0.35) ? random.pick(tested) : undefined
    const test = random.pick([null, null, { not: null }, ...(column === 'note' ? [1] : [])])
    table.uniques.push(
      column
        ? { columns, deferrable: false, where: { [column]: test } }
        : { columns, deferrable: random.chance(0.2) },
    )
  }
  for (let more = random.pick([0, 0, 1, 2]); more > 0; more--) addJoin(random, layout, entities)
  for (const { otherKey, uniques } of entities)
    if (otherKey) uniques.push({ columns: otherKey, deferrable: false })
  alignBelowPassive(layout)
  if (random.chance(0.3)) {
    for (const table of entities) table.isStamped = random.chance(0.5)
    for (const link of layout.foreignKeys) link.touches = link.hasParentRelation && random.chance(0.6)
  }
  for (const table of entities.filter(() => random.chance(0.3))) {
    const lists = layout.foreignKeys.filter(({ child, collection }) => child === table && collection)
    const link = lists.find(({ columns }) => table.uniques[0]?.columns.includes(columns.at(-1)!)) ?? lists[0]
    if (link !== undefined) link.isOrdered = true
  }
  return layout
}

export const FIRST_GENERATED = 100

/** For PostgreSQL, with the foreign keys apart, so that rows can go in before them. */
export function ddlOf({ tables, foreignKeys }: Layout): { tables: string[]; foreignKeys: string[] } {
  const later = (isDeferred: boolean) => (isDeferred ? ' deferrable initially deferred' : '')
  return {
    tables: tables.flatMap(({ name, columns, key, isGenerated, uniques, version, isStamped }) => {
      const identity = ` generated by default as identity (start with ${FIRST_GENERATED})`
      const parts = [
        ...Object.entries(columns).map(
          ([column, nullable]) =>
            `${column} int${nullable ? '' : ' not null'}${column === 'id' && isGenerated ? identity : ''}`,
        ),
        ...(version ? ['version int not null default 1'] : []),
        ...(isStamped ? ['stamp int not null default 0', 'echo int'] : []),
        `primary key (${key})`,
        ...uniques
          .filter(({ where }) => !where)
          .map((unique) => `unique (${unique.columns})${later(unique.deferrable)}`),
      ]
      const trigger = `create trigger bump before update on ${name} for each row execute function bump()`
      const indexes = uniques.flatMap(({ columns, where = {} }) =>
        Object.entries(where).map(([column, test]) => {
          const predicate = typeof test === 'number' ? `= ${test}` : test ? 'is not null' : 'is null'
          return `create unique index on ${name} (${columns}) where ${column} ${predicate}`
        }),
      )
      return [
        `create table ${name} (${parts.join(', ')})`,
        ...indexes,
        ...(isStamped
          ? [`create trigger echo before insert or update on ${name} for each row execute function echo()`]
          : []),
        ...(version === 'database' ? [trigger] : []),
      ]
    }),
    foreignKeys: foreignKeys.map(
      ({ child, parent, references, columns, onDelete = 'no action', onUpdate = 'cascade', deferred }) =>
        `alter table ${child.name} add foreign key (${columns}) references ${parent.name} (${references}) ` +
        `on delete ${onDelete} on update ${onUpdate}${later(deferred)}`,
    ),
  }
}
