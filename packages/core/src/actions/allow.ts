import { kindOf, VarveError } from '../errors.js'
import { type Entity, fieldNamed } from '../schema/model.js'
import { isPlainObject } from '../values/stored.js'

/** What a merge may do with the objects at one place of its data. */
export interface Permit {
  /** For a relation the permit of its targets, for a column `true`. */
  readonly fields: Map<string, Permit | true>
  /** They may only be named by key, not created or changed. */
  readonly linkOnly: boolean
  /** They need not be linked to their holder already. */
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
    const field = fieldNamed(entity, name, `allow.${name}`)
    if (rule === false || rule === undefined) continue
    if (field.field === 'relation')
      permit.fields.set(name, rule === true ? LINK_ONLY : compileAllow(field.target, rule, seen))
    else if (rule === true) permit.fields.set(name, true)
    else throw new VarveError('invalid-option', `allow.${name} is a column, so it takes true or false.`)
  }
  return permit
}
