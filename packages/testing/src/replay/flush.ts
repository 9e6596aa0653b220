// Answers a flush. Its writes need not be those of a recorded one: they are compared in the end.
import type { Plan } from 'varve'
import { subjectOf } from '../compare/changes.js'
import type { KnownRows } from '../rows/known-rows.js'
import { NetWrites } from '../rows/net.js'
import { givesKeys, type Write, writesOf } from '../rows/writes.js'
import { pairNewRows } from './new-rows.js'
import type { ReplayProgress } from './progress.js'
import type { Reply } from './reader.js'
import type { Point } from './recorded.js'
import { resultsFor } from './results.js'

/** The writes of a plan, with the keys that their new rows have among some recorded ones. */
export function pairedWrites(
  { context, position }: ReplayProgress,
  plan: Plan,
  recorded: readonly Write[],
): Write[] {
  const { knowledge, recordedRef } = context
  const unpaired = writesOf(knowledge.tables, plan)
  if (!plan.steps.some(givesKeys)) return unpaired
  return writesOf(
    knowledge.tables,
    plan,
    undefined,
    pairNewRows(unpaired, recorded, position.ahead.flat(), recordedRef),
  )
}

/** The first of some recorded points at which the rows are as they would be after these writes. */
function pointAfter(
  progress: ReplayProgress,
  writes: readonly Write[],
  points: readonly Point[],
): Point | undefined {
  const [own, theirs] = [new NetWrites([...progress.position.ahead.flat(), ...writes]), new NetWrites()]
  for (const point of points) {
    theirs.add(point.writes)
    if (theirs.size > own.size) break
    if (
      theirs.size === own.size &&
      progress.comparison.asWritten(theirs.changes(), own.changes()).length === 0
    )
      return point
  }
  const end = progress.endOfFlush
  return end !== undefined && progress.differences(end, [], writes).length === 0 ? end : undefined
}

function answer(
  progress: ReplayProgress,
  plan: Plan,
  writes: readonly Write[],
  points: readonly Point[],
  reached: Point | undefined,
): Reply {
  const { knowledge, sample, otherWrites } = progress.context
  const { point, ahead } = progress.position
  const known = (): KnownRows => {
    const rows = progress.comparison.rowsAt(point)
    for (const each of ahead.flat()) rows.apply(each)
    return rows
  }
  const results = resultsFor(plan, {
    writes,
    earlier: ahead.flat(),
    recorded: points.map((each) => each.writes),
    known,
    sample,
  })
  if ('kind' in results) {
    const found = progress.differencesWithUnwritten(writes)
    const lacking = `cannot answer what the database gives back for ${subjectOf(results)}.`
    return progress.differ(
      found,
      found.length > 0 ? `${otherWrites} The file ${lacking}` : `the file ${lacking}`,
    )
  }
  progress.failedAt = undefined
  progress.position = reached
    ? { point: reached, ahead: [] }
    : { point, ahead: [...ahead, writesOf(knowledge.tables, plan, results)] }
  return {
    answer: { results },
    steps: reached ? points.slice(0, points.indexOf(reached) + 1).map(({ at }) => at) : [],
  }
}

export function answerFlush(progress: ReplayProgress, plan: Plan): Reply {
  progress.hasWork = true
  // Most flushes repeat the next one, which takes no look at the rest.
  const [next] = progress.pointsToCome()
  if (next !== undefined && progress.position.ahead.length === 0) {
    const writes = pairedWrites(progress, plan, next.writes)
    if (progress.differences(next, [], writes).length === 0)
      return answer(progress, plan, writes, [next], next)
  }
  const points = [...progress.pointsToCome()]
  const recorded = points.flatMap(({ writes }) => writes)
  if (progress.milestoneStep?.call === 'write') {
    const tried = pairedWrites(progress, plan, [...recorded, ...progress.milestone!.unwritten])
    if (progress.differencesWithUnwritten(tried).length === 0) return progress.pass()
  }
  const writes = pairedWrites(progress, plan, recorded)
  return answer(progress, plan, writes, points, pointAfter(progress, writes, points))
}
