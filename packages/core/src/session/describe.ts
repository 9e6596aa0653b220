import { printable } from '../errors.js'
import { knownDeletions } from '../plan/deletions.js'
import { refOf } from '../state/refs.js'
import { isExpired, type State } from '../state/state.js'
import { hasEdits, isColumnEdited, type Tracked } from '../state/tracked.js'

const MOST_LINES = 20

/** What console.log shows: counts, and the objects that have work to flush first. No column values. */
export function describeSession(state: State): string {
  const objects = state.objects.values().filter((object) => object.state !== 'stub')
  if (objects.length === 0) return 'Session (empty)'
  const toDelete = knownDeletions(state)
  const counts = new Map<string, number>()
  for (const object of objects) counts.set(object.state, (counts.get(object.state) ?? 0) + 1)
  const isBusy = (object: Tracked): boolean => toDelete.has(object.slot) || hasEdits(object)
  const line = (object: Tracked): string => {
    const edited =
      object.stored === undefined
        ? []
        : object.entity.columns.filter((column) => isColumnEdited(object, column))
    const notes = [
      object.state,
      toDelete.has(object.slot) && `to go (${toDelete.get(object.slot)})`,
      edited.length > 0 && `changed ${edited.map(({ name }) => name).join(', ')}`,
      isExpired(state, object) && 'expired',
    ]
    return printable(`  ${refOf(object)}: ${notes.filter(Boolean).join(', ')}`)
  }
  const shown = objects
    .filter(isBusy)
    .concat(objects.filter((object) => !isBusy(object)))
    .slice(0, MOST_LINES)
  const more = objects.length > shown.length ? [`  … and ${objects.length - shown.length} more`] : []
  const summary = [...counts].map(([name, count]) => `${count} ${name}`).join(', ')
  return [
    `Session (${summary}${state.transaction === undefined ? '' : '; in a transaction'}) {`,
    ...shown.map(line),
    ...more,
    '}',
  ].join('\n')
}
