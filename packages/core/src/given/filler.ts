// Values for the columns that a test leaves out.
import type { Draft } from '../actions/action.js'
import { VarveError } from '../errors.js'
import type { Column, Entity, Model } from '../schema/model.js'
import { Mismatch, type Stored } from '../values/stored.js'
import { hasFewValues, madeUpValues } from './made-up-values.js'

/** What a new row would have in the column. Undefined if it must be given. */
export function defaultOf({ constantDefault, makeDefault, codec, nullable }: Column): Stored | undefined {
  if (makeDefault === undefined) return constantDefault ?? (nullable ? null : undefined)
  const made = makeDefault()
  return made === null ? null : codec.parse(made)
}

export class Filler {
  /** The values that the test gave, by the column that a foreign key takes them from. */
  readonly #taken = new Map<Column, Set<string>>()
  readonly #counts = new Map<Column, number>()
  readonly #shared = new Map<Column, Stored>()

  constructor(model: Model, drafts: readonly Draft[]) {
    for (const { entity, values } of drafts) {
      for (const column of model.entityNamed(entity).columns) {
        const source = column.original()
        this.#taken.set(
          source,
          (this.#taken.get(source) ?? new Set<string>()).add(JSON.stringify(values[column.name])),
        )
      }
    }
  }

  /** A value that no other row has, where the type has enough of them. */
  fresh(entity: Entity, column: Column): Stored {
    const source = column.original()
    const isUnique = column.isKey || entity.uniques.some(({ columns }) => columns.includes(column))
    const make = madeUpValues(source, source.name)
    try {
      for (let tries = this.#taken.get(source)?.size ?? 0; ; tries--) {
        const count = hasFewValues(column.type) && !isUnique ? 1 : (this.#counts.get(source) ?? 0) + 1
        this.#counts.set(source, count)
        const value = make(count)
        if (
          tries > 0 &&
          !(hasFewValues(column.type) && !isUnique) &&
          this.#taken.get(source)!.has(JSON.stringify(value))
        )
          continue
        // A custom type may refuse it.
        source.codec.read?.(value)
        return value
      }
    } catch (cause) {
      const reason =
        cause instanceof Mismatch ? cause.reason : 'its custom type does not read a made-up value'
      const message = `sessionWith() cannot fill ${entity.name}.${column.name}: ${reason}. Give it a value.`
      throw new VarveError('missing-value', message, { entity: entity.name, attribute: column.name, cause })
    }
  }

  /** The same parent for all rows that were made up themselves, so that a ring of required parents ends. */
  shared(entity: Entity, column: Column): Stored {
    const source = column.original()
    if (!this.#shared.has(source)) this.#shared.set(source, this.fresh(entity, column))
    return this.#shared.get(source)!
  }
}
