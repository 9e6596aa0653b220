// What a flush does about versions, beyond checking each row's own.
import { identityIn, lookupName } from '../state/identity.js'
import type { Stored } from '../values/stored.js'
import { differIn, verbOf } from './graph.js'
import { nextVersion } from './row-writes.js'
import type { Tables } from './tables.js'

/** A row that takes the key of another goes on from that one's counter, or a reader of the old row could overwrite it. */
export function continueVersions({ state, byEntity }: Tables): void {
  for (const [entity, rows] of byEntity) {
    const { version, key } = entity
    if (version?.readOnly !== false) continue
    const givers = rows.filter(({ now, goal, isGoing }) => now && (isGoing || differIn(now, goal!, key)))
    if (givers.length === 0 && state.formerVersions.size === 0) continue
    const versions = new Map(givers.map(({ now }) => [identityIn(now!, key), now![version.index] as Stored]))
    for (const { now, goal, values } of rows) {
      const taken = goal && (!now || differIn(now, goal, key)) ? identityIn(goal, key) : undefined
      if (taken === undefined) continue
      const old = versions.get(taken) ?? state.formerVersions.get(lookupName(entity, key, taken))
      if (old !== undefined && version.codec.compare(values[version.name] as Stored, old) <= 0)
        values[version.name] = nextVersion(version, old)
    }
  }
}

/**
 * A trigger on its children may change a version that the database maintains. So a row to delete has it checked
 * before they are written, by an update that changes nothing and locks the row. So does a row that its children touch,
 * since other flushes lock it before them.
 */
export function checkVersionsFirst({ state, byEntity, sets }: Tables): void {
  for (const [{ version, sides }, rows] of byEntity) {
    const hasChildWrites = (): boolean =>
      (version?.readOnly ? sides : sides.filter(({ foreignKey }) => foreignKey?.touches)).some(
        (side) =>
          byEntity.get(side.member)?.some(({ isWritten }) => !isWritten) ||
          sets.some(({ kind, relation }) => kind !== 'unlinkSet' && relation.side === side),
      )
    if (!(version?.readOnly || state.model.hasTouches) || !hasChildWrites()) continue
    const reason = `${version?.readOnly ? 'its version is checked' : 'it is locked'} before its children go`
    for (const row of rows)
      if (verbOf(row) === 'delete') row.detour = { kind: 'first', columns: new Map(), reason, attempts: [] }
  }
}
