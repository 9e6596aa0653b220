// Which rows of an entity a session may see. Every read and every set takes its condition from here.
import type { Entity, Model } from '../schema/model.js'
import type { Need, Where } from './loaded.js'
import { scopeWhere } from './scope.js'
import type { Settings, State } from './state.js'

/** What asks for rows: a need, a set, a row of a query or a level of an include. */
export interface Asking {
  /** A condition of its own, which the rows must meet too. */
  readonly where?: Where | undefined
  /** It takes soft-deleted rows too. */
  readonly withDeleted?: boolean | undefined
}

/** The condition that holds where both do. */
export function both(a: Where | undefined, b: Where | undefined): Where | undefined {
  if (a === undefined || b === undefined) return a ?? b
  const met = { ...a }
  for (const [name, values] of Object.entries(b))
    met[name] = Object.hasOwn(a, name) ? a[name]!.filter((value) => values.includes(value)) : values
  return met
}

function liveRows({ softDelete }: Entity, { withDeleted }: Asking): Where | undefined {
  return softDelete === undefined || withDeleted ? undefined : { [softDelete.name]: [null] }
}

export class RowFilter {
  readonly #model: Model
  readonly #settings: Settings

  constructor({ model, settings }: State) {
    this.#settings = settings
    this.#model = model
  }

  /** Undefined where all rows may be seen. Throws for a scoped entity if the session has no scope. */
  of(entity: Entity, asking: Asking = {}): Where | undefined {
    return both(both(scopeWhere(this.#settings, entity), liveRows(entity, asking)), asking.where)
  }

  /** The needs as the database is to be asked them, each with all that its rows must meet. */
  needs(needs: readonly Need[]): readonly Need[] {
    return needs.map((need) => {
      const entity = this.#model.entityNamed(need.entity)
      // A soft-deleted row still holds its key, so the session must hear of it. It is the reads that leave it out.
      const where =
        need.kind === 'rows'
          ? this.of(entity, { ...need, withDeleted: true })
          : this.of(entity.sideNamed(need.side).member, need)
      return where === undefined ? need : { ...need, where }
    })
  }
}
