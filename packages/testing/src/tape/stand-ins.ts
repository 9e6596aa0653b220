// What a file holds in place of a redacted value: a valid value of the column's type that tells only its number.
import { VarveError } from 'varve'
import {
  checkOptions,
  type Column,
  type Entity,
  kindOf,
  Mismatch,
  type Model,
  standInValues,
  type Stored,
} from '#core'

/** The stand-in for the nth distinct value of a column, counted from 1. */
export type StandIn = (number: number) => Stored

export interface RedactedColumn {
  /** `Entity.attribute` */
  readonly label: string
  readonly standIn: StandIn
}

function refusal(entity: Entity, column: Column, problem: string): VarveError {
  const message = `${entity.name}.${column.name} cannot be redacted: ${problem}`
  return new VarveError('invalid-option', message, { entity: entity.name, attribute: column.name })
}

function standInFor(entity: Entity, column: Column, choice: unknown): StandIn {
  if (
    column.isKey ||
    column.isReferenced ||
    column.foreignKeys.length > 0 ||
    column.definition.version === 'counter'
  )
    throw refusal(
      entity,
      column,
      'keys and version counters name and order the rows. Record with made-up ones.',
    )
  if (entity.scope.includes(column))
    throw refusal(entity, column, 'a replay finds its rows by the scope. Record with a made-up one.')
  if (column === entity.discriminator) throw refusal(entity, column, 'it says of which subtype a row is.')
  if (choice !== true && typeof choice !== 'function')
    throw refusal(
      entity,
      column,
      `give true, or a function from a number to a stand-in, not ${kindOf(choice)}.`,
    )
  const madeUp = standInValues(column)
  if (madeUp === undefined)
    throw refusal(
      entity,
      column,
      'its type has too few values for a stand-in to hide one. Record with made-up data.',
    )
  return (number) => {
    try {
      return choice === true ? madeUp(number) : column.codec.parse(choice(number))
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error
      throw refusal(
        entity,
        column,
        `stand-in ${number} does not fit (${error.reason}). Give a function that makes one that does.`,
      )
    }
  }
}

/** Reads the `redact` option. */
export function redactedColumns(model: Model, redact: unknown = {}): Map<Column, RedactedColumn> {
  checkOptions('redact', redact, [...model.entityByName.keys(), ...model.subtypeByName.keys()])
  const columns = new Map<Column, RedactedColumn>()
  for (const [name, choices = {}] of Object.entries(redact as Record<string, object | undefined>)) {
    const entity = model.entityNamed(name)
    if (typeof choices !== 'object' || choices === null || Array.isArray(choices))
      throw new VarveError('invalid-option', `Write it as redact: { ${name}: { attribute: true } }.`)
    for (const [attribute, choice] of Object.entries(choices)) {
      const column = entity.columnNamed(attribute)
      if (choice === false) continue
      const standIn = standInFor(entity, column, choice)
      standIn(1)
      columns.set(column, { label: `${entity.name}.${attribute}`, standIn })
    }
  }
  return columns
}
