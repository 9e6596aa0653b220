import { kindOf, VarveError } from '../errors.js'
import type { Column, Entity, Relation } from '../schema/model.js'
import { isPlainObject } from '../values/stored.js'
import type { AllowEntry, Draft, MergePayload } from './action.js'

/** What a merge may do with the objects at one place of its data. */
export interface Permit {
  /** For a relation the permit of its targets, for a column `true`. */
  readonly fields: Map<string, Permit | true>
  /** They may only be named by key, not created or changed. */
  readonly linkOnly: boolean
  /** They need not be linked to their owner already. */
  readonly adopt: boolean
}

const LINK_ONLY: Permit = { fields: new Map(), linkOnly: true, adopt: false }

/** An allow list may refer to itself, as for a tree. */
export function compileAllow(
  entity: Entity,
  allow: unknown,
  seen = new Map<unknown, Map<Entity, Permit>>(),
): Permit {
  if (!isPlainObject(allow)) {
    throw new VarveError(
      'invalid-option',
      `allow for ${entity.name} must be an object such as { name: true }, not ${kindOf(allow)}.`,
    )
  }
  const known = seen.get(allow)?.get(entity)
  if (known !== undefined) return known
  const permit: Permit = { fields: new Map(), linkOnly: false, adopt: allow['$adopt'] === true }
  seen.set(allow, (seen.get(allow) ?? new Map<Entity, Permit>()).set(entity, permit))
  for (const [name, rule] of Object.entries(allow)) {
    if (name === '$adopt') continue
    const field = entity.fieldNamed(name, `allow.${name}`)
    if (rule === false || rule === undefined) continue
    if (field.field === 'relation')
      permit.fields.set(name, rule === true ? LINK_ONLY : compileAllow(field.target, rule, seen))
    else if (rule === true) permit.fields.set(name, true)
    else throw new VarveError('invalid-option', `allow.${name} is a column, so it takes true or false.`)
  }
  return permit
}

/** The list as plain data for the reducer, with the entry of the roots first. */
export function entriesOf(root: Permit): AllowEntry[] {
  const places = new Map([[root, 0]])
  const placeOf = (rule: Permit | true): number | true => {
    if (rule === true || rule.linkOnly) return true
    if (!places.has(rule)) places.set(rule, places.size)
    return places.get(rule)!
  }
  const entries: AllowEntry[] = []
  for (const { fields } of places.keys())
    entries.push(Object.fromEntries([...fields].map(([name, rule]) => [name, placeOf(rule)])))
  return entries
}

/** Notes on a draft which rows it may stand for. Only the reducer knows the rows. */
export function restrict(draft: Draft, entity: Entity, permit: Permit, via: Relation | undefined): void {
  const isChosenKey = (column: Column): boolean =>
    Object.hasOwn(draft.values, column.name) && (column.databaseDefault || column.makeDefault !== undefined)
  if (permit.linkOnly || entity.key.some(isChosenKey)) draft.mustExist = true
  if (permit.linkOnly) draft.linkOnly = true
  if (via === undefined || permit.adopt) return
  // Linking a child takes it from its parent, and linking an owned target gives the right to delete it.
  if (!permit.linkOnly || via.kind === 'hasMany' || via.kind === 'hasOne' || via.cascade.deleteOrphan)
    draft.mustBelong = true
}

/** Whether a merge was made with an allow list. In the first release only its drafts showed that. */
export function isRestricted({ allow, objects }: MergePayload): boolean {
  return allow !== undefined || objects.some((draft) => draft.mustBelong || draft.linkOnly || draft.pinned)
}
