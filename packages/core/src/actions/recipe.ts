import { Immer, isDraft } from 'immer'
import { VarveError } from '../errors.js'
import type { Column, Entity } from '../schema/model.js'
import type { Tracked } from '../state/tracked.js'
import { isAtomic } from '../values/atomic.js'
import { isPlainObject, type Stored } from '../values/stored.js'
import { isSameDecoded } from './decoded.js'

type Fields = Record<string, unknown>

// An instance of our own, so that no global setting is read or changed, and nothing of the caller's is frozen.
const immer = new Immer({ autoFreeze: false })

export interface RecipeOutcome {
  /** The columns that it changed. */
  readonly patch: Fields
  /** The values that the patch relies on: applied over others, it would not do what the recipe says. */
  readonly was: Record<string, Stored>
}

/** The columns that a recipe got from its draft, and those that it set. */
interface Uses {
  readonly read: Set<PropertyKey>
  readonly assigned: Set<PropertyKey>
}

/** Runs a recipe on the columns of an object that was read from `source`. */
export function runRecipe(
  entity: Entity,
  object: Fields,
  source: Tracked,
  recipe: (draft: never) => unknown,
): RecipeOutcome {
  const valueOf = ({ name, codec, isHidden }: Column): unknown => {
    if (Object.prototype.propertyIsEnumerable.call(object, name)) return object[name]
    const cell = isHidden ? shownCell(source, name) : undefined
    return cell === undefined || cell === null || codec.read === undefined ? cell : codec.read(cell)
  }
  const base: Fields = {}
  for (const column of entity.columns) {
    const value = valueOf(column)
    if (value !== undefined) base[column.name] = value
  }
  const uses: Uses = { read: new Set(), assigned: new Set() }
  const next = produce(entity, base, recipe, uses)
  const patch: Fields = {}
  const was: Record<string, Stored> = {}
  for (const name of Object.keys({ ...base, ...next })) {
    const field = entity.fields.get(name)
    const value = next[name]
    if (value === undefined && base[name] !== undefined) {
      const message = `${entity.name}.${name}: a recipe cannot remove a column. Set it to null.`
      throw new VarveError('invalid-value', message, { entity: entity.name, attribute: name })
    }
    const [isRead, isAssigned] = [uses.read.has(name), uses.assigned.has(name)]
    if (!isRead && !isAssigned) continue
    // Immer cannot see into bytes or a class instance, which the recipe may have changed in place.
    const isChanged =
      field?.field === 'column' && field.codec.readsMutable && value !== null && (base[name] ?? null) !== null
        ? !isSameDecoded(field.codec, value, valueOf(field))
        : value !== base[name]
    if (isChanged) patch[name] = value
    // The new value may come from the old one. And an assignment of the old one is no part of the patch.
    const cell = (isChanged ? isRead : isAssigned) ? shownCell(source, name) : undefined
    if (cell !== undefined) was[name] = cell
  }
  return { patch, was }
}

function shownCell({ entity, values, stored }: Tracked, name: string): Stored | undefined {
  const column = entity.fields.get(name)
  if (column?.field !== 'column') return undefined
  const cell = values[column.index]
  return (isAtomic(cell) ? stored?.[column.index] : cell) as Stored | undefined
}

function produce(entity: Entity, base: Fields, recipe: (draft: never) => unknown, uses: Uses): Fields {
  let returnsValues = false
  const next = immer.produce(base, (draft) => {
    const watched = watch(entity, draft, uses)
    const result = recipe(watched as never)
    returnsValues = result !== watched && !isDraft(result) && isPlainObject(result)
    if (result instanceof Promise) {
      // It goes on with a draft that is revoked, and nobody awaits it.
      result.catch(() => undefined)
      throw new VarveError(
        'invalid-action',
        'A recipe cannot be async. Await what it needs before the update.',
      )
    }
  })
  if (returnsValues && next === base) {
    throw new VarveError(
      'invalid-action',
      'A recipe edits its draft, and what it returns is not used. To give values, pass a patch instead of a function.',
    )
  }
  return next
}

function watch(entity: Entity, draft: Fields, { read, assigned }: Uses): Fields {
  const noteRead = (name: PropertyKey): void => {
    // Immer's own `current` and `original` get at every column through a symbol.
    for (const each of typeof name === 'symbol' ? Object.keys(draft) : [name]) read.add(each)
  }
  return new Proxy(draft, {
    get(_, name) {
      if (typeof name === 'string' && entity.fields.get(name)?.field === 'relation' && !assigned.has(name)) {
        const message = `${entity.name}.${name} is a relation, and a recipe's draft has only columns. Use link, unlink or add for a member, or update the related object itself.`
        throw new VarveError('invalid-action', message, { entity: entity.name, attribute: name })
      }
      if (entity.hidden.some((column) => column.name === name) && !Object.hasOwn(draft, name)) {
        const attribute = name as string
        const message = `${entity.name}.${attribute} is hidden and not loaded, so a recipe can only set it. Read the object with include: { ${attribute}: true } first.`
        throw new VarveError('not-loaded', message, { entity: entity.name, attribute })
      }
      noteRead(name)
      return Reflect.get(draft, name) as unknown
    },
    getOwnPropertyDescriptor: (_, name) => (noteRead(name), Reflect.getOwnPropertyDescriptor(draft, name)),
    set: (_, name, value) => (assigned.add(name), Reflect.set(draft, name, value)),
  })
}
