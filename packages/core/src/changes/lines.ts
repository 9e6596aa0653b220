// Diffs and change sets as text, one line for each object, row and link.
import type { ChangeSet, RowValues } from '../actions/change-set.js'
import { describeKey } from '../state/identity.js'
import type { Atomic } from '../values/atomic.js'
import type { Stored } from '../values/stored.js'
import type { Diff, ObjectVersion } from './diff.js'

type Values = ObjectVersion['values']
/** Undefined when values are to be left out. */
type Show = ((value: Stored | Atomic) => string) | undefined

export const HIDDEN = '<hidden>'

function listAll(
  before: Values | undefined,
  after: Values | undefined,
  hidden: readonly string[] = [],
  show: Show,
): string[] {
  const rest = (values: Values | undefined): Values | undefined =>
    values && Object.fromEntries(Object.entries(values).filter(([name]) => !hidden.includes(name)))
  const names =
    show !== undefined ? hidden.map((name) => `${name} = ${HIDDEN}`) : before && after ? hidden : []
  return listColumns(rest(before), rest(after), show).concat(names)
}

function listColumns(before: Values | undefined, after: Values | undefined, show: Show): string[] {
  if (before === undefined || after === undefined) {
    if (show === undefined) return []
    return Object.entries(before ?? after!).map(([name, value]) => `${name} = ${show(value)}`)
  }
  const shown = (values: Values, name: string): string =>
    Object.hasOwn(values, name) ? show!(values[name]!) : '<not known>'
  return Object.keys({ ...before, ...after })
    .filter((name) => JSON.stringify(before[name]) !== JSON.stringify(after[name]))
    .map((name) => (show === undefined ? name : `${name} ${shown(before, name)} → ${shown(after, name)}`))
}

function line(before: object | null, after: object | null, subject: string, notes: string[]): string {
  const sign = before === null ? '+' : after === null ? '-' : '~'
  return `${sign} ${subject}${notes.length > 0 ? `: ${notes.join(', ')}` : ''}`
}

function linkLine(linked: boolean, owner: string, relation: string, target: string): string {
  return `${linked ? '+' : '-'} ${owner}.${relation}: ${target}`
}

export function diffLines({ objects, links }: Diff, show: Show): string[] {
  const objectLines = objects.map(({ ref, before, after, hidden }) => {
    const states = [before, after].flatMap((version) =>
      version === null ? [] : [version.marked ? 'marked for deletion' : version.state],
    )
    const notes = states[0] === states[1] ? [] : [states.join(' → ')]
    return line(before, after, ref, notes.concat(listAll(before?.values, after?.values, hidden, show)))
  })
  return objectLines.concat(
    links.map(({ linked, ref, relation, target }) => linkLine(linked, ref, relation, target)),
  )
}

export function changeLines({ rows, links }: ChangeSet, show: Show): string[] {
  const keyText = (entity: string, key: RowValues): string => describeKey(entity, Object.values(key))
  const rowLines = rows.map(({ entity, key, before, after, hidden }) =>
    line(before, after, keyText(entity, key), listAll(before ?? undefined, after ?? undefined, hidden, show)),
  )
  return rowLines.concat(
    links.map(({ linked, entity, key, relation, targetKey }) =>
      linkLine(linked, keyText(entity, key), relation, keyText('', targetKey).trim()),
    ),
  )
}
