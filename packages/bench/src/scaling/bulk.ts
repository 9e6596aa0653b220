import type { Contender } from '../contender.ts'
import type { Database } from '../database.ts'
import { measureTime } from '../measure.ts'
import { workloads } from '../workloads.ts'
import type { Growth } from './growth.ts'

const BULK = ['insert', 'load', 'update', 'merge', 'delete'] as const
const AUTHORS = [1000, 10_000] as const
const SAMPLES = 5
const MOST_GROWTH = 13

/** Each bulk workload at 10,000 and at 100,000 rows. The floor's own growth shows the database's share. */
export async function* bulkGrowth(
  database: Database,
  contenders: ReadonlyMap<string, Contender>,
): AsyncIterable<Growth> {
  for (const name of BULK) {
    const small = await measureTime(workloads[name], { database, contenders, authors: AUTHORS[0] })
    const large = await measureTime(workloads[name], {
      database,
      contenders,
      authors: AUTHORS[1],
      samples: SAMPLES,
    })
    for (const contender of contenders.keys()) {
      const most = contender === 'varve' ? MOST_GROWTH : undefined
      yield {
        name: `${name} (${contender}), 10,000 → 100,000 rows`,
        smallMs: small[contender]!.ms,
        largeMs: large[contender]!.ms,
        most,
      }
    }
  }
}
