// What a file holds in place of a redacted value: a valid value of the column's type that tells only its number.
import { checkOptions, kindOf, VarveError } from '../../../core/src/errors.js'
import type { ColumnType } from '../../../core/src/schema/definition.js'
import {
  type Column,
  columnNamed,
  type Entity,
  entityNamed,
  type Model,
} from '../../../core/src/schema/model.js'
import { codecFor } from '../../../core/src/values/codecs.js'
import { Mismatch, type Stored } from '../../../core/src/values/stored.js'

/** The stand-in for the nth distinct value of a column, counted from 1. */
export type StandIn = (number: number) => Stored

export interface RedactedColumn {
  /** `Entity.attribute` */
  readonly label: string
  readonly standIn: StandIn
}

const DAY_MS = 86_400_000

/** As a caller would hand it in. Undefined for a type with too few values. */
function inputFor(type: ColumnType, number: number): unknown {
  const day = new Date(Date.UTC(2000, 0, 1) + (number - 1) * DAY_MS).toISOString()
  switch (type.kind) {
    case 'integer':
    case 'float':
      return number
    case 'bigint':
      return String(number)
    case 'numeric': {
      const digits = String(number).padStart((type.scale ?? 0) + 1, '0')
      return type.scale ? `${digits.slice(0, -type.scale)}.${digits.slice(-type.scale)}` : digits
    }
    case 'text':
      return `redacted-${number}`.length <= (type.length ?? Infinity)
        ? `redacted-${number}`
        : `#${number.toString(36)}`
    case 'uuid':
      return `00000000-0000-4000-8000-${number.toString(16).padStart(12, '0')}`
    case 'date':
      return day.slice(0, 10)
    case 'timestamp':
      return day.slice(0, -1)
    case 'timestamptz':
      return day
    case 'json':
      return { redacted: number }
    case 'bytes':
      return new TextEncoder().encode(`redacted-${number}`)
    case 'array': {
      const item = inputFor(type.element.type, number)
      return item === undefined ? undefined : [item]
    }
    default:
      return undefined
  }
}

function refusal(entity: Entity, column: Column, problem: string): VarveError {
  const message = `${entity.name}.${column.name} cannot be redacted: ${problem}`
  return new VarveError('invalid-option', message, { entity: entity.name, attribute: column.name })
}

function standInFor(entity: Entity, column: Column, choice: unknown): StandIn {
  if (column.isKey || column.foreignKeys.length > 0 || column.definition.version === 'counter')
    throw refusal(
      entity,
      column,
      'keys and version counters name and order the rows. Record with made-up ones.',
    )
  if (choice !== true && typeof choice !== 'function')
    throw refusal(
      entity,
      column,
      `give true, or a function from a number to a stand-in, not ${kindOf(choice)}.`,
    )
  if (inputFor(column.type, 1) === undefined)
    throw refusal(
      entity,
      column,
      'its type has too few values for a stand-in to hide one. Record with made-up data.',
    )
  const { parse } = choice === true ? codecFor(withoutCodecs(column.definition)) : column.codec
  return (number) => {
    try {
      return parse(choice === true ? inputFor(column.type, number) : choice(number))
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

function withoutCodecs(definition: Column['definition']): Column['definition'] {
  const { type } = definition
  return {
    ...definition,
    custom: [],
    type: type.kind === 'array' ? { ...type, element: withoutCodecs(type.element) } : type,
  }
}

/** Reads the `redact` option. */
export function redactedColumns(model: Model, redact: unknown = {}): Map<Column, RedactedColumn> {
  checkOptions('redact', redact, [...model.entityByName.keys()])
  const columns = new Map<Column, RedactedColumn>()
  for (const [name, choices = {}] of Object.entries(redact as Record<string, object | undefined>)) {
    const entity = entityNamed(model, name)
    if (typeof choices !== 'object' || choices === null || Array.isArray(choices))
      throw new VarveError('invalid-option', `Write it as redact: { ${name}: { attribute: true } }.`)
    for (const [attribute, choice] of Object.entries(choices)) {
      const column = columnNamed(entity, attribute)
      if (choice === false) continue
      const standIn = standInFor(entity, column, choice)
      standIn(1)
      columns.set(column, { label: `${name}.${attribute}`, standIn })
    }
  }
  return columns
}
