// Relations over the same columns share one link, which is how their two sides come to agree.
import { suggest } from '../errors.js'
import { checkNotHidden } from './compile-hidden.js'
import { referencedColumns } from './compile-references.js'
import type { Names } from './definition.js'
import { type Entity, type ForeignKey, type Join, type JoinEnd, namesOf, type Side } from './model.js'
import { checkSqlName, refuseSchema } from './refuse.js'

function listFor(
  place: string,
  option: string,
  names: Names | undefined,
  referenced: Entity,
  key = referenced.key,
): readonly string[] {
  const list = typeof names === 'string' ? [names] : names
  if (Array.isArray(list) && list.length === key.length && new Set(list).size === list.length) return list
  return refuseSchema(
    place,
    `${option} must name one column for each part of the key of ${referenced.name} (${namesOf(key).join(', ')}).`,
  )
}

function addSide(
  owner: Entity,
  side: Omit<Side, 'index' | 'owner' | 'relation' | 'narrowed' | 'ownerSubtypes'>,
): Side {
  const added = {
    ...side,
    index: owner.sides.length,
    owner,
    relation: undefined,
    narrowed: [],
    ownerSubtypes: undefined,
  }
  owner.sides.push(added)
  return added
}

export function foreignKeyFor(
  place: string,
  child: Entity,
  parent: Entity,
  attributes: Names,
  referred: Names | undefined,
): ForeignKey {
  const references = referencedColumns(place, parent, referred)
  const given = listFor(place, 'foreignKey', attributes, parent, references)
  const order = referred === undefined ? namesOf(references) : [referred].flat()
  const columns = references.map((referenced) => {
    const name = given[order.indexOf(referenced.name)]!
    const column =
      child.columns.find((candidate) => candidate.name === name) ??
      refuseSchema(
        place,
        `its foreignKey '${name}' is not a column of ${child.name}. Declare the column too. ${suggest(String(name), namesOf(child.columns))}`,
      )

    if (column.type.kind !== referenced.type.kind) {
      refuseSchema(
        place,
        `${child.name}.${name} is ${column.type.kind}, but it refers to ${parent.name}.${referenced.name}, which is ${referenced.type.kind}. Give both the same type.`,
      )
    }
    checkNotHidden(place, column, 'a foreign key')
    if (column.definition.validators !== undefined)
      refuseSchema(
        place,
        `its foreignKey '${name}' takes its values from a link. Validate the key that it refers to.`,
      )
    if (column.readOnly || column.onWrite !== undefined || column === child.version)
      refuseSchema(place, `its foreignKey '${name}' cannot be read-only, a version, or set by onWrite().`)
    return column
  })
  const id = `${child.name}(${namesOf(columns).join()})`
  const known = parent.sides.find((side) => side.id === id)?.foreignKey
  if (known !== undefined && known.references !== references)
    refuseSchema(
      place,
      `another relation over the same columns refers to (${namesOf(known.references).join(', ')}). Give both the same references.`,
    )
  if (known !== undefined) return known
  const foreignKey: ForeignKey = {
    child,
    parent,
    columns,
    references,
    cell: child.columns.length + child.foreignKeys.length,
    cleared: [],
    cascadesOnUpdate: true,
    required: columns.every((column) => !column.nullable),
    side: undefined as never,
    toParent: undefined,
    onDelete: undefined,
    onUpdate: undefined,
    deferred: false,
    touches: false,
  }
  foreignKey.side = addSide(parent, { id, member: child, references, foreignKey, end: undefined })
  child.foreignKeys.push(foreignKey)
  child.blank.push(undefined)
  for (const column of columns) column.foreignKeys.push(foreignKey)
  return foreignKey
}

interface JoinOptions {
  readonly through?: string | undefined
  readonly schema?: string | undefined
  readonly ownKey?: Names | undefined
  readonly targetKey?: Names | undefined
}

export function joinEndFor(
  place: string,
  entity: Entity,
  target: Entity,
  options: JoinOptions,
  joins: Join[],
): JoinEnd {
  const table =
    options.through ?? refuseSchema(place, 'give through, ownKey and targetKey, or the inverse that does.')
  const own = listFor(place, 'ownKey', options.ownKey, entity)
  const far = listFor(place, 'targetKey', options.targetKey, target)
  for (const name of [table, ...own, ...far]) checkSqlName(place, 'each name of a join table', name)
  if (own.every((column) => far.includes(column)))
    refuseSchema(place, 'ownKey and targetKey must name different columns.')
  const join = joins.find((known) => known.table === table && known.schema === options.schema) ?? {
    index: joins.length,
    table,
    schema: options.schema,
    ends: [],
  }
  const idOf = (columns: readonly string[]): string =>
    `${options.schema === undefined ? '' : `${options.schema}.`}${table}(${columns.join()})`
  if (join.ends.length === 0) {
    joins.push(join)
    for (const [position, owner, member, columns] of [
      [0, entity, target, own],
      [1, target, entity, far],
    ] as const) {
      const end: JoinEnd = { join, position, columns, side: undefined as never, onDelete: undefined }
      end.side = addSide(owner, {
        id: idOf(columns),
        member,
        references: owner.key,
        foreignKey: undefined,
        end,
      })
      join.ends.push(end)
    }
  }
  const matches = (end: JoinEnd, owner: Entity, columns: readonly string[]): boolean =>
    end.side.owner === owner && end.side.id === idOf(columns)
  return (
    join.ends.find(
      (end) => matches(end, entity, own) && matches(join.ends[1 - end.position]!, target, far),
    ) ??
    refuseSchema(
      place,
      `another relation maps '${table}' with other columns. On the inverse side, ownKey and targetKey trade places.`,
    )
  )
}
