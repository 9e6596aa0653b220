// Compares the net writes of two runs, and says how they differ.
import type { Stored } from '#core'
import { MASK } from '../format/steps.js'
import { type Change, describeRow, describeRows, type RowChange } from '../rows/net.js'
import { canonical, isPlaceholder, rowName, type Table } from '../rows/tables.js'
import {
  isComputed,
  keyAfter,
  type RowWrite,
  type SetWrite,
  type Values,
  type Write,
  type Written,
} from '../rows/writes.js'

const MOST_ROWS = 20
const MOST_CHARACTERS = 80

/** One side is missing for a lost or an extra write. */
export type Difference = readonly [recorded: Change | undefined, actual: Change | undefined]

/** What counts of a written value: of a redacted one, only whether it is NULL. */
export function comparedValue(table: Table, name: string, value: Written | undefined): string | undefined {
  if (value === undefined || (value === null && table.added.includes(name))) return undefined
  const counted = (stored: Stored): Stored =>
    stored !== null && table.redacted.has(name) ? MASK : canonical(table.columns.get(name), stored)
  if (!isComputed(value)) return JSON.stringify(counted(value))
  return 'by' in value ? `+${JSON.stringify(counted(value.by))}` : value.$varve
}

function verbOf({ values }: SetWrite): string {
  if (values === undefined) return 'delete'
  return `${Object.values(values).includes(null) ? 'clear' : 'set'} ${Object.keys(values).join(', ')} of`
}

export function differingColumns(table: Table, a: Values, b: Values): string[] {
  return [...table.columns.keys()].filter(
    (name) =>
      a[name] !== b[name] && comparedValue(table, name, a[name]) !== comparedValue(table, name, b[name]),
  )
}

function haveSameVersion({ table, version: a }: RowChange, { version: b }: RowChange): boolean {
  const name = table.entity?.version?.name ?? ''
  return a === null || b === null || comparedValue(table, name, a) === comparedValue(table, name, b)
}

/** What an upsert does to a stored row, in words. Empty for any other write. */
export function conflictOf({ upsert }: RowWrite): string {
  if (upsert === undefined) return ''
  return ` by ${upsert.by.join(', ')}, ${upsert.overwrite.length === 0 ? 'or keep' : `or set ${upsert.overwrite.join(', ')}`}`
}

/** `uncounted` names the rows whose version counters are not compared. */
export function differences(
  recorded: ReadonlyMap<string, Change>,
  actual: ReadonlyMap<string, Change>,
  uncounted: ReadonlySet<string>,
): Difference[] {
  const areSame = (a: Change, b: Change): boolean => {
    if (a.kind === 'set' || b.kind === 'set' || a.kind !== b.kind) return a.kind === b.kind
    if (conflictOf(a) !== conflictOf(b)) return false
    const differing = differingColumns(a.table, a.values, b.values)
    if (uncounted.size > 0 && uncounted.has(rowName(a.table, keyAfter(a))))
      return differing.every((name) => name === a.table.entity?.version?.name)
    return differing.length === 0 && haveSameVersion(a, b)
  }
  const found: Difference[] = []
  for (const [name, change] of recorded) {
    const other = actual.get(name)
    if (other === undefined || !areSame(change, other)) found.push([change, other])
  }
  for (const [name, change] of actual) if (!recorded.has(name)) found.push([undefined, change])
  return found
}

/** A long value is cut to the part where it leaves its counterpart. */
function clip(text: string, other = ''): string {
  if (text.length <= MOST_CHARACTERS) return text
  let same = 0
  while (text !== other && text[same] === other[same]) same++
  const start = same < MOST_CHARACTERS / 2 ? 0 : same - MOST_CHARACTERS / 4
  return `${start > 0 ? '…' : ''}${text.slice(start, start + MOST_CHARACTERS)}${start + MOST_CHARACTERS < text.length ? '…' : ''}`
}

function spell(table: Table, name: string, value: Written | undefined): string {
  if (isComputed(value))
    return 'by' in value
      ? `itself + ${spell(table, name, value.by)}`
      : { now: "the database's time", default: "the database's default", onWrite: 'the result of onWrite' }[
          value.$varve
        ]
  if (isPlaceholder(value)) return 'a new key'
  return value !== null && table.redacted.has(name) ? MASK : (JSON.stringify(value) ?? '')
}

/** The verb and the row, such as `update Author 1`. */
export function subjectOf(change: Write): string {
  if (change.kind === 'set') return `${verbOf(change)} ${describeRows(change.rows)}`
  const { table, kind, key } = change
  if (kind === 'insert' && change.upsert !== undefined)
    return `upsert ${key.some(isPlaceholder) ? table.name : describeRow(table, key)}${conflictOf(change)}`
  const verb = table.entity !== undefined ? kind : kind === 'insert' ? 'link' : 'unlink'
  return `${verb} ${key.some(isPlaceholder) ? table.name : describeRow(table, key)}`
}

export function valuesOf(change: Change, other?: Change): string {
  if (change.kind === 'set') return ''
  const { table, values, kind, key } = change
  const others = other?.kind === 'set' ? undefined : other?.values
  const isInSubject = (name: string): boolean =>
    kind === 'insert' &&
    table.key.includes(name) &&
    !key.some(isPlaceholder) &&
    values[name] === key[table.key.indexOf(name)]
  return [...table.columns.keys()]
    .filter((name) => values[name] !== undefined && !isInSubject(name))
    .map(
      (name) =>
        `${name} = ${clip(spell(table, name, values[name]), others && spell(table, name, others[name]))}`,
    )
    .join(', ')
}

function lineOf(change: Change, other: Change | undefined): string {
  const hasOtherVersion =
    change.kind !== 'set' && other !== undefined && other.kind !== 'set' && !haveSameVersion(change, other)
  const values = valuesOf(change, other)
  return `${subjectOf(change)}${hasOtherVersion ? ` at version ${JSON.stringify(change.version)}` : ''}${values && `: ${values}`}`
}

export interface RowDiff {
  /** A line for each row: `-` as it was recorded, `+` as this run has it. */
  readonly text: string
  /** The place of the first difference in the recorded plan, and the value that this run has there. */
  readonly path: string | undefined
  readonly value: unknown
}

export function diffOfRows(found: readonly Difference[]): RowDiff {
  const lines = found
    .slice(0, MOST_ROWS)
    .flatMap(([recorded, actual]) => [
      ...(recorded ? [`- ${lineOf(recorded, actual)}`] : []),
      ...(actual ? [`+ ${lineOf(actual, recorded)}`] : []),
    ])
  const text = [
    ...lines,
    ...(found.length > MOST_ROWS ? [`  … and ${found.length - MOST_ROWS} more rows`] : []),
  ].join('\n')
  const [recorded, actual] = found.find(([change]) => change !== undefined) ?? []
  if (recorded === undefined) return { text, path: undefined, value: undefined }
  const [step, row] = recorded.place
  const path = `plan.steps[${step}]${row === undefined ? '' : `.rows[${row}]`}`
  // A row with a random key is another row.
  if (recorded.kind === 'set' || actual === undefined || actual.kind === 'set')
    return { text, path, value: recorded.kind === 'insert' && recorded.key[0] }
  const [name] = differingColumns(recorded.table, recorded.values, actual.values)
  return {
    text,
    path: name === undefined ? path : `${path}.values.${name}`,
    value: name && actual.values[name],
  }
}
