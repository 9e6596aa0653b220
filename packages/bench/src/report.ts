import { FLOOR } from './contenders/index.ts'
import type { ByContender, Timing } from './measure.ts'

/** The shape of the file that --json writes. */
export interface Results {
  workloads: Record<string, ByContender<Timing>>
  heapBytesPerObject: ByContender<number>
}

const SUBJECT = 'varve'
const HEAP_TARGET_BYTES = 600

export const TABLE_HEAD = line('workload', 'contender', 'median', `× ${FLOOR}`, 'statements', 'target')

export function timingRows(workload: string, target: number, timings: ByContender<Timing>): string {
  const floor = timings[FLOOR]?.ms
  return Object.entries(timings)
    .map(([name, { ms, statements }], index) => {
      const ratio = floor === undefined ? undefined : ms / floor
      const goal = targetCell(name, index, SUBJECT in timings, ratio, target)
      return line(workload, name, `${ms.toFixed(1)} ms`, ratio?.toFixed(2) ?? '', String(statements), goal)
    })
    .join('\n')
}

export function heapRows(sizes: ByContender<number>): string {
  const floor = sizes[FLOOR]
  return Object.entries(sizes)
    .map(([name, bytes], index) => {
      const goal = targetCell(name, index, SUBJECT in sizes, bytes, HEAP_TARGET_BYTES)
      return line('heap', name, `${bytes} B`, floor === undefined ? '' : (bytes / floor).toFixed(2), '', goal)
    })
    .join('\n')
}

/** The target stands in Varve's row with a verdict, or bare in the first row when Varve did not run. */
function targetCell(
  name: string,
  row: number,
  ran: boolean,
  value: number | undefined,
  target: number,
): string {
  if (ran ? name !== SUBJECT : row > 0) return ''
  if (!ran || value === undefined) return `≤ ${target}`
  return `≤ ${target} ${value <= target ? 'met' : 'MISSED'}`
}

function line(
  workload: string,
  name: string,
  median: string,
  ratio: string,
  sent: string,
  target: string,
): string {
  const figures = median.padStart(12) + ratio.padStart(9) + sent.padStart(12)
  return `${workload.padEnd(10)}${name.padEnd(10)}${figures}  ${target}`.trimEnd()
}
