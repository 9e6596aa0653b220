// Random schemas in which scoped and shared tables refer to each other in every way.
import * as varve from 'varve'
import type { Random } from '../random.js'

export interface Table {
  readonly name: string
  readonly isScoped: boolean
  /** `tenant` may be a part of it. */
  readonly key: readonly string[]
  readonly generatesKeys: boolean
  /** A unique constraint, which may hold over all tenants. */
  readonly unique: readonly string[]
  readonly hasVersion: boolean
  readonly hasStamp: boolean
  readonly deletesSoftly: boolean
  /** Its rows are of the kinds `a` and `b`, whose subtypes have these letters after its name. */
  readonly hasSubtypes: boolean
  readonly relations: Relation[]
  /** For a view, the table that it shows. */
  readonly base?: Table
}

export interface Relation {
  readonly name: string
  readonly kind: 'belongsTo' | 'hasMany' | 'hasOne' | 'manyToMany'
  readonly target: Table
  /** The one kind of target that it takes. */
  readonly subtype?: string | undefined
  readonly options: Readonly<Record<string, unknown>>
}

/** Columns that hold the key of a parent, in an entity's table or in a join table. */
export interface Reference {
  readonly from: string
  readonly columns: readonly string[]
  readonly parent: Table
  readonly required: boolean
  readonly isSingle: boolean
  /** The column that orders the parent's list. */
  readonly position?: string | undefined
  /** The parent's unique columns, where it holds those in place of the key. */
  readonly byCode?: readonly string[] | undefined
  readonly subtype?: string | undefined
}

export interface World {
  readonly tables: readonly Table[]
  readonly views: readonly Table[]
  readonly joins: readonly string[]
  readonly references: readonly Reference[]
}

function randomTable(random: Random, at: number, isScoped: boolean, softShare: number): Table {
  const key = isScoped && random.chance(0.3) ? ['tenant', 'id'] : ['id']
  return {
    name: `t${at}`,
    isScoped,
    key,
    generatesKeys: key.length === 1 && random.chance(0.3),
    unique: isScoped && random.chance(0.6) ? ['tenant', 'code'] : ['code'],
    hasVersion: random.chance(0.15),
    hasStamp: random.chance(0.15),
    deletesSoftly: random.chance(softShare),
    hasSubtypes: random.chance(0.2),
    relations: [],
  }
}

function randomLink(random: Random, tables: readonly Table[], name: string): Reference {
  const [child, parent] = [random.pick(tables), random.pick(tables)]
  const tenant = child.isScoped && random.chance(0.7) ? 'tenant' : `${name}t`
  const byCode = random.chance(0.15) ? parent.unique : undefined
  const columns = (byCode ?? parent.key).length === 1 ? [name] : [tenant, name]
  const required = tables.indexOf(parent) < tables.indexOf(child) && random.chance(0.3)
  const isSingle = !required && random.chance(0.1)
  const cascade = random.pick([['save-update', 'merge'], ['all'], ['all', 'delete-orphan']])
  const maySetNull = !required && !columns.includes('tenant') && !cascade.includes('all')
  const onDelete = random.pick([undefined, undefined, 'cascade', maySetNull ? 'set null' : undefined])
  const subtype = parent.hasSubtypes && random.chance(0.3) ? 'a' : undefined
  const over = { foreignKey: columns, ...(byCode && { references: byCode }) }
  const goesUp = random.chance(0.1) ? { cascade: ['all'] } : {}
  child.relations.push({
    name: `${name}up`,
    kind: 'belongsTo',
    target: parent,
    subtype,
    options: {
      ...over,
      ...(onDelete && { onDelete }),
      // MySQL cannot hand a nullable key down to a NOT NULL column.
      ...(byCode && required && { onUpdate: 'no action' }),
      ...goesUp,
      ...(random.chance(0.2) && { touch: true }),
    },
  })
  const hasInverse = subtype === undefined && random.chance(0.9)
  const position = hasInverse && !isSingle && random.chance(0.2) ? `${name}at` : undefined
  if (hasInverse) {
    const fitsCascade = onDelete === (cascade.includes('all') ? 'cascade' : 'set null')
    parent.relations.push({
      name: `${name}down`,
      kind: isSingle ? 'hasOne' : 'hasMany',
      target: child,
      options: {
        inverse: `${name}up`,
        cascade,
        passiveDeletes: fitsCascade && random.chance(0.6),
        ...(position && { position }),
      },
    })
  }
  if (hasInverse && !isSingle && position === undefined && child.hasSubtypes && random.chance(0.5))
    parent.relations.push({
      name: `${name}some`,
      kind: 'hasMany',
      target: child,
      subtype: 'a',
      options: over,
    })
  return { from: child.name, columns, parent, required, isSingle, position, subtype, byCode }
}

/** The parents of its table have collections of it, and a table may refer to it. */
function randomView(random: Random, tables: readonly Table[], references: Reference[]): Table {
  const base = random.pick(tables.filter(({ isScoped }) => isScoped))
  const view: Table = {
    ...base,
    name: 'v',
    hasVersion: false,
    hasStamp: false,
    deletesSoftly: false,
    hasSubtypes: false,
    relations: [],
    base,
  }
  for (const { from, columns, parent, subtype, byCode } of references)
    if (from === base.name && (subtype ?? byCode) === undefined)
      parent.relations.push({
        name: `${columns.at(-1)}view`,
        kind: 'hasMany',
        target: view,
        options: { foreignKey: columns },
      })
  if (random.chance(0.5)) {
    const [child, columns] = [random.pick(tables), base.key.map((part) => `v${part}`)]
    child.relations.push({ name: 'vup', kind: 'belongsTo', target: view, options: { foreignKey: columns } })
    references.push({ from: child.name, columns, parent: view, required: false, isSingle: false })
  }
  return view
}

function randomJoin(random: Random, tables: readonly Table[], name: string): Reference[] {
  const ends = [random.pick(tables), random.pick(tables)] as const
  const sharesTenant = random.chance(0.6)
  const [ownKey, targetKey] = ends.map(({ key }, at) =>
    key.map((part) => (part === 'tenant' && sharesTenant ? part : `${part}${at}`)),
  ) as [string[], string[]]
  const cascade = random.chance(0.15) ? { cascade: ['all'] } : {}
  ends[0].relations.push({
    name: `${name}a`,
    kind: 'manyToMany',
    target: ends[1],
    options: {
      through: name,
      ownKey,
      targetKey,
      ...cascade,
      ...(random.chance(0.4) && { onDelete: 'cascade' }),
    },
  })
  if (random.chance(0.8))
    ends[1].relations.push({
      name: `${name}b`,
      kind: 'manyToMany',
      target: ends[0],
      options: { inverse: `${name}a` },
    })
  return [ownKey, targetKey].map((columns, at) => ({
    from: name,
    columns,
    parent: ends[at]!,
    required: true,
    isSingle: false,
  }))
}

export function range(count: number): number[] {
  return Array.from({ length: count }, (_, at) => at)
}

export function randomWorld(random: Random): World {
  const scoped = random.shuffled([true, ...range(random.between(1, 3)).map(() => random.chance(0.6))])
  const softShare = random.pick([0, 0, 0.5, 1])
  const tables = scoped.map((isScoped, at) => randomTable(random, at, isScoped, softShare))
  const joins = range(random.between(0, 2)).map((at) => `j${at}`)
  const references = [
    ...range(random.between(1, 4)).map((at) => randomLink(random, tables, `r${at}`)),
    ...joins.flatMap((name) => randomJoin(random, tables, name)),
  ]
  const views = random.chance(0.25) ? [randomView(random, tables, references)] : []
  return { tables, views, joins, references }
}

function entityOf(table: Table, { references }: World): unknown {
  const { integer, text } = varve
  const id = integer().primaryKey()
  const fields: Record<string, unknown> = {
    ...(table.isScoped && { tenant: table.key.length > 1 ? id : integer() }),
    id: table.generatesKeys ? id.generated() : id,
    mark: text({ length: 40 }).nullable(),
    name: text({ length: 40 }).nullable(),
    code: text({ length: 40 }).nullable(),
    note: text({ length: 40 }).nullable().hidden(),
    ...(table.deletesSoftly && { gone: varve.timestamp().nullable() }),
    ...(table.hasSubtypes && { kind: text({ length: 1 }) }),
    ...(table.hasVersion && { version: integer().version() }),
    ...(table.hasStamp && {
      stamp: integer()
        .nullable()
        .onWrite(() => 1),
    }),
  }
  for (const { from, columns, required, parent, position, byCode } of references) {
    if (from !== (table.base ?? table).name || (table.base && parent.base)) continue
    for (const column of columns) {
      const type = byCode && column === columns.at(-1) ? text({ length: 40 }) : integer()
      fields[column] ??= required ? type : type.nullable()
    }
    if (position !== undefined) fields[position] = integer().nullable()
  }
  for (const { name, kind, target, subtype = '', options } of table.relations)
    fields[name] = (varve[kind] as typeof varve.hasMany)(target.name + subtype, options as never)
  if (table.base !== undefined)
    return varve.view(
      table.name,
      fields as never,
      { scope: ['tenant'], sql: `select * from ${table.base.name}` } as never,
    )
  const options = {
    unique: [{ columns: table.unique }],
    ...(table.deletesSoftly && { softDelete: 'gone' }),
    ...(table.isScoped && { scope: ['tenant'] }),
  }
  return varve.entity(table.name, fields as never, options as never)
}

export function schemaOf(world: World): varve.Schema {
  const subtypes = world.tables.flatMap(({ name, hasSubtypes }) =>
    (hasSubtypes ? ['a', 'b'] : []).map((kind) => [
      name + kind,
      varve.subtype(name, { kind }, { [kind]: varve.integer().nullable() }),
    ]),
  )
  return varve.defineSchema(
    Object.fromEntries([
      ...[...world.tables, ...world.views].map((table) => [table.name, entityOf(table, world)]),
      ...subtypes,
    ]) as never,
  )
}

export function outline({ tables }: World): string[] {
  return tables.flatMap(({ relations, ...table }) => [
    JSON.stringify(table),
    ...relations.map(
      ({ name, kind, target, options }) => `  ${name}: ${kind} ${target.name} ${JSON.stringify(options)}`,
    ),
  ])
}
