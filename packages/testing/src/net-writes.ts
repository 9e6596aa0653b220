// What each transaction of a recording wrote in the end, for people.
import { modelOf, restoreSchema } from '#core'
import { subjectOf, valuesOf } from './compare/changes.js'
import type { Recording } from './format/steps.js'
import { pathTo, transactionsOf } from './replay/recorded.js'
import { NetWrites } from './rows/net.js'
import { Tables } from './rows/tables.js'

export interface NetWrite {
  /** Such as `update Author 1`. */
  readonly subject: string
  readonly values: string
  /** The ref of its object, if it has one. */
  readonly ref: string | undefined
}

/** By the index of the step that ends the transaction. */
export function netWritesOf(recording: Recording): Map<number, NetWrite[]> {
  const tables = new Tables(modelOf(restoreSchema(recording.schema)), recording)
  return new Map(
    transactionsOf(tables, recording.steps).map(({ last, points, milestones }) => {
      const flushed = pathTo(points.at(-1)!).flatMap(({ writes }) => writes)
      const changes = new NetWrites([...flushed, ...(milestones.at(-1)?.unwritten ?? [])]).changes()
      return [
        last,
        [...changes.values()].map((change) => ({
          subject: subjectOf(change),
          values: valuesOf(change),
          ref: change.kind === 'set' ? undefined : change.ref,
        })),
      ]
    }),
  )
}
