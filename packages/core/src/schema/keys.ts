// Identity and order of the values of some columns, as far as they can be told without the database.
import { compareNullsLast } from '../values/codecs.js'
import type { Identity, KeyValues, Stored } from '../values/stored.js'
import type { Column } from './model.js'

function canonical({ codec }: Column, value: Stored): Stored {
  return codec.canonical === undefined ? value : codec.canonical(value)
}

export function singleIdentity(column: Column, value: Stored): Identity {
  return column.type.kind === 'integer' ? (value as number) : String(canonical(column, value))
}

export function identityOfKey(columns: readonly Column[], key: KeyValues): Identity {
  if (columns.length === 1) return singleIdentity(columns[0]!, key[0]!)
  // The JSON of the canonical values. Most are whole numbers, which need no encoder.
  let text = '['
  for (let at = 0; at < columns.length; at++) {
    const value = canonical(columns[at]!, key[at]!)
    text +=
      (at === 0 ? '' : ',') +
      (Number.isSafeInteger(value) ? `${value as number}` : JSON.stringify(value ?? null))
  }
  return `${text}]`
}

export function compareCells(
  columns: readonly Column[],
  a: readonly unknown[],
  b: readonly unknown[],
): number {
  for (let at = 0; at < columns.length; at++) {
    const { codec, index } = columns[at]!
    const order = a[index] === b[index] ? 0 : compareNullsLast(codec, a[index] as Stored, b[index] as Stored)
    if (order !== 0) return order
  }
  return 0
}
