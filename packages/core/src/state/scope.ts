// The scope of a session: the values that each row of a scoped entity must hold to be its own.
import { checkOptions, kindOf, quoteName, VarveError } from '../errors.js'
import type { Column, Entity, Model } from '../schema/model.js'
import { looseLikenessOf } from '../values/likeness.js'
import { isPlainObject, Mismatch, sameValue, type Stored } from '../values/stored.js'
import type { Where } from './loaded.js'
import type { Settings, State } from './state.js'
import type { Cell } from './tracked.js'

/** A column of an entity's scope, and what the session wants in it. */
export type ScopeValue = readonly [Column, Stored]

const NONE: readonly ScopeValue[] = []

export const NOT_OWN_VALUE = 'it differs from the scope of this session. Leave it out.'

/** For each attribute of a scope, the columns that have its name. */
function scopeColumns({ entities }: Model): Map<string, Column[]> {
  const byName = new Map<string, Column[]>()
  for (const { scope } of entities)
    for (const column of scope) byName.set(column.name, [...(byName.get(column.name) ?? []), column])
  return byName
}

/** Checks the option. With `revive` its values are in stored form already. */
export function parseScope(model: Model, given: unknown, read: 'parse' | 'revive'): Settings['scope'] {
  if (given === undefined || given === 'all') return given
  const refuse = (problem: string, attribute?: string): never => {
    throw new VarveError('invalid-option', problem, { attribute })
  }
  if (!isPlainObject(given) || Object.keys(given).length === 0) {
    const what =
      typeof given === 'string' ? quoteName(given) : isPlainObject(given) ? 'an empty one' : kindOf(given)
    return refuse(`scope is 'all' or an object such as { tenantId: 7 }, not ${what}.`)
  }
  const byName = scopeColumns(model)
  checkOptions('The scope of this schema', given, [...byName.keys()])
  const valueOf = (name: string): Stored => {
    try {
      if ((given[name] ?? null) === null) throw new Mismatch(`expected a value, got ${given[name]}`)
      const [value, ...others] = byName.get(name)!.map(({ codec }) => codec[read](given[name]))
      if (others.some((other) => other !== value))
        throw new Mismatch('its columns would store it in different ways')
      return value!
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error
      return refuse(`scope.${name}: ${error.reason}.`, name)
    }
  }
  const names = Object.keys(given).sort()
  return Object.freeze(Object.fromEntries(names.map((name) => [name, valueOf(name)])))
}

/** The scope as a caller gives it. */
export function readScope({
  model,
  settings: { scope },
}: State): 'all' | Readonly<Record<string, unknown>> | undefined {
  if (typeof scope !== 'object') return scope
  const byName = scopeColumns(model)
  const read = (name: string, value: Stored): unknown => byName.get(name)![0]!.codec.read?.(value) ?? value
  return Object.freeze(
    Object.fromEntries(Object.entries(scope).map(([name, value]) => [name, read(name, value)])),
  )
}

export function isSameScope(a: Settings['scope'], b: Settings['scope']): boolean {
  return JSON.stringify(a) === JSON.stringify(b)
}

/** The first attribute of an entity's scope for which the session has no value. */
export function lackingIn({ scope }: Settings, entity: Entity): Column | undefined {
  if (scope === 'all') return undefined
  return entity.scope.find(({ name }) => scope === undefined || !Object.hasOwn(scope, name))
}

/** What limits the session in an entity, which is nothing if it may see all rows. Throws if it may see none. */
export function scopeIn(settings: Settings, entity: Entity): readonly ScopeValue[] {
  const { scope } = settings
  if (entity.scope.length === 0 || scope === 'all') return NONE
  const attribute = lackingIn(settings, entity)?.name
  if (attribute === undefined) return entity.scope.map((column) => [column, scope![column.name]!])
  const message = `${entity.name} is scoped by ${attribute}, and this session has none. Start it with { scope: { ${attribute} } }, or with { scope: 'all' } for the rows of every scope.`
  throw new VarveError('no-scope', message, { entity: entity.name, attribute })
}

/** {@link scopeIn} as a condition. */
export function scopeWhere(settings: Settings, entity: Entity): Where | undefined {
  const values = scopeIn(settings, entity)
  if (values.length === 0) return undefined
  return Object.fromEntries(values.map(([{ name }, value]) => [name, [value]]))
}

export function isOwnValue([{ codec }, value]: ScopeValue, cell: unknown): boolean {
  return (
    cell === value ||
    (cell !== undefined && typeof cell !== 'object' && sameValue(codec, value, cell as Stored))
  )
}

/** For a value that the database gave, which its collation may hold equal to the scope's. */
export function mayBeOwnValue(own: ScopeValue, cell: Cell): boolean {
  const [{ hasSpellings, definition }, value] = own
  if (cell === undefined || isOwnValue(own, cell)) return true
  if (!hasSpellings || typeof cell !== 'string') return false
  return looseLikenessOf(definition, cell) === looseLikenessOf(definition, value as string)
}

/** It names no key, since the row is another's. */
export function fromOtherScope({ name: entity }: Entity, { name: attribute }: Column): VarveError {
  const message = `This ${entity} has another ${attribute} than the scope of the session, so the session cannot hold it.`
  return new VarveError('out-of-scope', message, { entity, attribute })
}
