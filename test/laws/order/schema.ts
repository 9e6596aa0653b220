// A layout in Varve's words.
import {
  belongsTo,
  defineSchema,
  entity,
  hasMany,
  integer,
  manyToMany,
  type Schema,
  subtype,
  view,
} from 'varve'
import { type ForeignKey, type Layout, otherEnd, STAMP, type Table } from './layout.js'

/** What the parent's collection for a child is called. */
export function collectionOf({ name, isSplit }: ForeignKey, k: unknown): string {
  return `${name}s${isSplit ? k : ''}`
}

/** The columns and relations that only subtype 1 has. */
export function fieldsOfSubtype({ foreignKeys }: Layout, table: Table): string[] {
  return foreignKeys.flatMap((link) => [
    ...(link.child === table && link.isOfSubtype ? [link.name, ...link.columns] : []),
    ...(link.parent === table && link.isToSubtype ? [1, 2].map((k) => collectionOf(link, k)) : []),
  ])
}

/** The columns of the view that shows a link's children, and has its name and a `v`. */
export function viewColumns({ child, columns }: ForeignKey): string[] {
  return [...new Set([...child.key, ...columns])]
}

function viewOf(link: ForeignKey): unknown {
  const { key } = link.child
  const fields = viewColumns(link).map((name) => [
    name,
    key.includes(name) ? integer().primaryKey() : integer().nullable(),
  ])
  return view(Object.fromEntries(fields) as never)
}

/** The entity, and its subtypes if it has a discriminator. */
function withSubtypes(layout: Layout, table: Table, fields: Record<string, unknown>): [string, unknown][] {
  const { name, key, uniques, columns } = table
  const own = fieldsOfSubtype(layout, table)
  const part = (isOwn: boolean) =>
    Object.fromEntries(Object.entries(fields).filter(([field]) => own.includes(field) === isOwn)) as never
  const base = entity(part(false), { primaryKey: key, unique: uniques } as never)
  if (!('k' in columns)) return [[name, base]]
  return [
    [name, base],
    [`${name}k1`, subtype(name, { k: 1 }, part(true))],
    [`${name}k2`, subtype(name, { k: 2 }, {})],
  ]
}

function relationsOf(layout: Layout, table: Table): Record<string, unknown> {
  const relations: Record<string, unknown> = {}
  for (const link of layout.foreignKeys) {
    const { name, child, parent, columns, onDelete, onUpdate, deferred, collection } = link
    const constraint = { foreignKey: columns, references: link.references, onDelete, onUpdate, deferred }
    if (child === table && link.hasParentRelation)
      relations[name] = belongsTo(parent.name + (link.isToSubtype ? 'k1' : ''), {
        ...constraint,
        touch: link.touches,
      } as never)
    if (parent === table && link.isViewed)
      relations[`${name}v`] = hasMany(`${name}v`, {
        foreignKey: columns,
        references: link.references,
      } as never)
    if (parent !== table || collection === undefined) continue
    const passiveDeletes = collection.passive
    if (child.isJoin) {
      const far = otherEnd(layout, link)
      const options = {
        through: child.name,
        ownKey: columns,
        targetKey: far.columns,
        onDelete,
        passiveDeletes,
      }
      relations[`${name}s`] = manyToMany(far.parent.name, options as never)
    } else {
      const deleting = collection.orphans ? ['delete-orphan'] : collection.deletes ? ['delete'] : []
      const options = { ...constraint, passiveDeletes, cascade: ['save-update', 'merge', ...deleting] }
      for (const k of link.isSplit ? [1, 2] : [1])
        relations[collectionOf(link, k)] = hasMany(
          child.name + (link.isSplit || link.isOfSubtype ? `k${k}` : ''),
          {
            ...options,
            ...(link.isOrdered && { position: 'u' }),
          } as never,
        )
    }
  }
  return relations
}

export function schemaOf(layout: Layout): Schema {
  const entities = layout.tables
    .filter(({ isJoin }) => !isJoin)
    .flatMap((table) => {
      const fields = relationsOf(layout, table)
      for (const [name, nullable] of Object.entries(table.columns)) {
        const column = table.key.includes(name)
          ? integer().primaryKey()
          : nullable
            ? integer().nullable()
            : integer()
        fields[name] = name === 'id' && table.isGenerated ? column.generated() : column
        if (table.hidden?.includes(name)) fields[name] = column.hidden()
      }
      if (table.isStamped)
        Object.assign(fields, {
          stamp: integer().onWrite(() => STAMP),
          echo: integer().nullable().readBack(),
        })
      if (table.version !== undefined) fields.version = integer().version(table.version)
      return withSubtypes(layout, table, fields)
    })
  const views = layout.foreignKeys.flatMap((link) => (link.isViewed ? [[`${link.name}v`, viewOf(link)]] : []))
  return defineSchema(Object.fromEntries([...entities, ...views]) as never) as Schema
}
