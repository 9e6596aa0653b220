import { FLOOR } from './contenders/index.ts'
import type { ByContender, Timing } from './measure.ts'
import type { Workload } from './workloads.ts'

/** The shape of the file that --json writes. */
export interface Results {
  delayMs?: number
  workloads: Record<string, ByContender<Timing>>
  heapBytesPerObject: ByContender<number>
}

/** The most that Varve may take: a multiple of plain pg's time, and round trips for each transaction. */
export interface Goal {
  readonly target: number
  readonly trips?: number
}

export const SUBJECT = 'varve'
const HEAP_TARGET_BYTES = 600
const DISTANT_MS = 2

/** There are goals for loopback, and for a database 2 ms away. */
export function goalOf({ target, distant }: Workload, delayMs: number | undefined): Goal | undefined {
  if (delayMs === undefined) return { target }
  return delayMs === DISTANT_MS ? distant : undefined
}

/** A count for each transaction, to one decimal place. */
export const each = (count: number, { transactions }: Timing): number =>
  Number((count / transactions).toFixed(1))

export function verdict(goal: Goal, timing: Timing, floor: Timing): string {
  const isFast = timing.ms / floor.ms <= goal.target
  if (goal.trips === undefined) return `${goal.target}, ${isFast ? 'met' : 'missed'}`
  const isMet = isFast && each(timing.trips!, timing) <= goal.trips
  return `${goal.target} in ${goal.trips}, ${isMet ? 'met' : 'missed'}`
}

export const TABLE_HEAD = line(
  'workload',
  'contender',
  ['median', 'Node CPU', `× ${FLOOR}`, 'statements', 'trips'],
  'goal',
)

export function timingRows(workload: string, goal: Goal | undefined, timings: ByContender<Timing>): string {
  const floor = timings[FLOOR]
  return Object.entries(timings)
    .map(([name, timing]) => {
      const figures = [
        `${timing.ms.toFixed(1)} ms`,
        `${timing.cpuMs.toFixed(1)} ms`,
        floor ? (timing.ms / floor.ms).toFixed(2) : '',
        ...[timing.statements, timing.trips].map((count) =>
          count === undefined ? '' : String(each(count, timing)),
        ),
      ]
      return line(
        workload,
        name,
        figures,
        name === SUBJECT && goal && floor ? verdict(goal, timing, floor) : '',
      )
    })
    .join('\n')
}

export function heapRows(sizes: ByContender<number>): string {
  const floor = sizes[FLOOR]
  return Object.entries(sizes)
    .map(([name, bytes]) => {
      const figures = [`${bytes} B`, '', floor === undefined ? '' : (bytes / floor).toFixed(2), '', '']
      const goal = `${HEAP_TARGET_BYTES}, ${bytes <= HEAP_TARGET_BYTES ? 'met' : 'missed'}`
      return line('heap', name, figures, name === SUBJECT ? goal : '')
    })
    .join('\n')
}

function line(workload: string, name: string, figures: readonly string[], goal: string): string {
  const cells = figures.map((figure) => figure.padStart(12)).join('')
  return `${workload.padEnd(10)}${name.padEnd(12)}${cells}  ${goal}`.trimEnd()
}
