// Names the two sides of each link, and carries its ON DELETE and ON UPDATE over.
import type { RelationDefinition } from '#core'
import type { JoinTable, Link } from './links.js'
import type { MappedEntity } from './mapping.js'
import { camelCase, Names, pascalCase, plural, singular } from './names.js'

/** Gives the entities a relation in each direction for each link and join table. */
export function addRelations(
  entities: readonly MappedEntity[],
  links: readonly Link[],
  joins: readonly JoinTable[],
): void {
  for (const link of links) freeParentName(link)
  const names = new Map(entities.map((entity) => [entity, new Names()]))
  for (const entity of entities)
    for (const { attribute } of entity.columns) names.get(entity)!.take(attribute)
  const add = (entity: MappedEntity, candidates: string[], relation: RelationDefinition): string => {
    const name = names.get(entity)!.take(...candidates.map(camelCase))
    entity.relations.set(name, relation)
    return name
  }

  const place = ({ child, columns }: Link): number =>
    Math.max(...columns.map((each) => child.columns.indexOf(each)))
  const toParents = new Map(
    links
      .toSorted((a, b) => place(a) - place(b))
      .map((link) => [link, add(link.child, parentNames(link), belongsTo(link))]),
  )
  for (const link of links) {
    const { child, parent } = link
    const kind = isOneToOne(link) ? 'hasOne' : 'hasMany'
    const isOnly =
      child !== parent && !links.some((x) => x !== link && x.child === child && x.parent === parent)
    add(parent, childNames(link, kind, isOnly), {
      kind,
      target: child.name,
      inverse: toParents.get(link)!,
      ...onParentDelete(link),
    })
  }
  for (const { table, ends } of joins) {
    const [one, other] = ends
    const inverse = add(one.parent, memberNames(one, other), {
      kind: 'manyToMany',
      target: other.parent.name,
      through: table.source.name,
      schema: table.schema,
      ownKey: oneOrMany(one.columns.map(({ source }) => source.name)),
      targetKey: oneOrMany(other.columns.map(({ source }) => source.name)),
      ...onJoinDelete(one),
    })
    add(other.parent, memberNames(other, one), {
      kind: 'manyToMany',
      target: one.parent.name,
      inverse,
      ...onJoinDelete(other),
    })
  }
}

function oneOrMany(names: string[]): string | string[] {
  return names.length === 1 ? names[0]! : names
}

function isRequired({ columns }: Link): boolean {
  return columns.every(({ definition }) => !definition.nullable)
}

/** Undefined for an action that is left wholly to the database, such as a SET NULL that NOT NULL will refuse. */
function onDeleteOf(link: Link): RelationDefinition['onDelete'] {
  const { onDelete } = link.source
  if (onDelete === 'set null') return isRequired(link) ? undefined : onDelete
  return onDelete === 'cascade' || onDelete === 'restrict' ? onDelete : undefined
}

function belongsTo(link: Link): RelationDefinition {
  const { source, parent, columns, references } = link
  return {
    kind: 'belongsTo',
    target: parent.name,
    foreignKey: oneOrMany(columns.map(({ attribute }) => attribute)),
    references:
      references === parent.key ? undefined : oneOrMany(references.map(({ attribute }) => attribute)),
    onDelete: onDeleteOf(link),
    onUpdate: source.onUpdate === 'cascade' ? undefined : 'no action',
    deferred: source.deferred || undefined,
  }
}

/** Deleting a parent does what the same DELETE does in SQL, so a foreign key that refuses it still refuses it. */
function onParentDelete(link: Link): Partial<RelationDefinition> {
  const onDelete = onDeleteOf(link)
  // A child whose key holds its parent's cannot be without it, so to take it from its parent is to delete it.
  if (onDelete !== 'cascade' && link.columns.every((column) => link.child.key.includes(column)))
    return { cascade: ['save-update', 'merge', 'delete-orphan'], passiveDeletes: 'all' }
  if (onDelete !== 'cascade') return { passiveDeletes: onDelete === 'set null' ? true : 'all' }
  return { cascade: isRequired(link) ? ['all', 'delete-orphan'] : ['all'], passiveDeletes: true }
}

function onJoinDelete({ source }: Link): Partial<RelationDefinition> {
  return source.onDelete === 'cascade' ? { onDelete: 'cascade', passiveDeletes: true } : {}
}

function isOneToOne({ child, source }: Link): boolean {
  return child.source.indexes.some(
    ({ columns, oddity }) => oddity === null && columns.every((name) => source.columns.includes(name)),
  )
}

function nounOf({ source, name }: MappedEntity): string {
  return singular(source.name) || name
}

/** What the parent is to the child: `supportRep` for `support_rep_id`. `isNoun` is false for such as `created_by`. */
function roleOf({ columns, parent, references }: Link): { role: string; isNoun: boolean } {
  // A column that has the key's own name, such as a tenant's, says nothing of the role.
  const at = columns.findLastIndex(({ attribute }, at) => attribute !== references[at]!.attribute)
  if (at < 0) return { role: nounOf(parent), isNoun: true }
  const [own, key] = [columns[at]!.attribute, references[at]!.attribute]
  // In names that run together, such as billtoaddressid, only the key shows that they end in id.
  const endings = [
    pascalCase(key),
    'Id',
    'Uuid',
    'Key',
    'Code',
    'Fk',
    'No',
    ...(/.id$/.test(key) ? ['id'] : []),
  ]
  const ending = endings.find((each) => own.endsWith(each) && !(each.length > 2 && each.endsWith('Id')))
  const role = ending === undefined ? own.replace(/^(?:id|fk)(?=\p{Lu})/u, '') : own.slice(0, -ending.length)
  return role === '' || own === 'id'
    ? { role: nounOf(parent), isNoun: true }
    : { role: camelCase(role), isNoun: role !== own }
}

/** A column that is named as its parent, such as `artist`, becomes `artistId` and leaves that name to the relation. */
function freeParentName(link: Link): void {
  const { role } = roleOf(link)
  const at = link.columns.findIndex(({ attribute }) => attribute === role)
  if (at < 0 || !namesParent(role, link)) return
  const [column, key] = [link.columns[at]!, link.references[at]!.attribute]
  const attribute = role + (/id$/i.test(key) || namesParent(key, link) ? 'Id' : pascalCase(key))
  if (link.child.columns.some((other) => other.attribute === attribute)) return
  column.attribute = attribute
  column.definition = { ...column.definition, name: column.source.name }
}

function namesParent(name: string, { parent }: Link): boolean {
  return name.toLowerCase().endsWith(nounOf(parent).toLowerCase())
}

function parentNames(link: Link): string[] {
  const { role } = roleOf(link)
  return [role, namesParent(role, link) ? `${role} object` : `${role} ${nounOf(link.parent)}`]
}

function childNames(link: Link, kind: 'hasOne' | 'hasMany', isOnly: boolean): string[] {
  const { role } = roleOf(link)
  const inflect = kind === 'hasOne' ? singular : plural
  const noun = inflect(nounOf(link.child))
  const byRole = /.By$/.test(role) ? `${role.slice(0, -2)} ${noun}` : `${noun} by ${role}`
  if (link.child === link.parent) return role.startsWith('parent') ? [inflect('child'), byRole] : [byRole]
  return isOnly || role === nounOf(link.parent) ? [noun, byRole] : [byRole]
}

/** For the relation that leads from the parent of `own` to that of `far`. */
function memberNames(own: Link, far: Link): string[] {
  const { role, isNoun } = roleOf(far)
  const noun = nounOf(far.parent)
  const isMirror = own.parent === far.parent && role === noun
  const name = isMirror ? `${roleOf(own).role} of` : plural(isNoun && role.length > 2 ? role : noun)
  return [name, `${name} via ${own.child.source.name}`]
}
