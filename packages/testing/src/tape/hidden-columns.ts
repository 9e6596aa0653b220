// The values of a hidden column are redacted, unless the run has read the column by an include.
import { type Column, type Model, standInValues } from '#core'
import type { Step } from '../format/steps.js'
import { type RedactedColumn, redactedColumns } from './stand-ins.js'

type Choices = Readonly<Record<string, Readonly<Record<string, unknown>> | undefined>>

/** The hidden columns of which the `redact` option says nothing, by label. Each has enough values for stand-ins. */
export class HiddenColumns {
  readonly #labels = new Set<string>()

  constructor(
    private readonly model: Model,
    redact: Choices = {},
  ) {
    for (const entity of model.entities)
      for (const column of entity.hidden)
        if (
          [entity, ...entity.subtypes.values()].every(
            ({ name }) => redact[name]?.[column.name] === undefined,
          ) &&
          standInValues(column) !== undefined
        )
          this.#labels.add(`${entity.name}.${column.name}`)
  }

  get isEmpty(): boolean {
    return this.#labels.size === 0
  }

  /** Takes out those that a read has included. */
  note({ needs = [], query, values }: Step): void {
    const drop = (entity: string, names: readonly string[] = []): void =>
      names.forEach((name) => this.#labels.delete(`${entity}.${name}`))
    for (const need of needs) {
      const entity = this.model.entityNamed(need.entity)
      if (need.included)
        drop((need.kind === 'rows' ? entity : entity.sideNamed(need.side).member).name, need.hidden)
    }
    if (query !== undefined) drop(query.entity, query.hidden)
    for (const type of values?.types ?? []) if (typeof type !== 'string') drop(type[0], [type[1]])
  }

  /** All that are left, or those of them that a recording lists. */
  redacted(listed: readonly string[] = [...this.#labels]): Map<Column, RedactedColumn> {
    const choices = this.model.entities.map(({ name: entity, hidden }) => {
      const chosen = hidden.filter(
        ({ name }) => listed.includes(`${entity}.${name}`) && this.#labels.has(`${entity}.${name}`),
      )
      return [entity, Object.fromEntries(chosen.map(({ name }) => [name, true]))]
    })
    return redactedColumns(this.model, Object.fromEntries(choices))
  }
}
