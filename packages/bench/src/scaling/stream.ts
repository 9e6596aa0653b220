import { ok, strictEqual } from 'node:assert'
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { connect } from 'varve/kysely'
import { storedGraph } from '../data.ts'
import type { Database } from '../database.ts'
import { createPlainPool } from '../driver.ts'
import { median } from '../measure.ts'
import { openKysely, schema } from '../schema.ts'
import type { Growth } from './growth.ts'

const ROWS = 1_000_000
const HEAP_MEGABYTES = 256

export interface Streamed {
  readonly ms: number
  readonly peakHeapBytes: number
}

export async function streamMillion(database: Database): Promise<Streamed> {
  await database.reset(storedGraph(1000))
  const pool = createPlainPool(database.url)
  await pool.query(`truncate review;
    insert into review (book_id, rating, body) select 1 + n % 3000, 1, 'Review ' || n from generate_series(1, ${ROWS}) n;
    analyze review`)
  const job = [
    ...process.execArgv,
    `--max-old-space-size=${HEAP_MEGABYTES}`,
    join(import.meta.dirname, 'stream-job.ts'),
    database.url,
  ]
  const output = execFileSync(process.execPath, job, {
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  const { rows } = await pool.query<{ count: string }>('select count(*) from review where rating = 2')
  await pool.end()
  strictEqual(Number(rows[0]!.count), ROWS, 'Every row must be edited exactly once')
  return JSON.parse(output) as Streamed
}

/** A stream in small batches must not pay, for each of them, for all that the session holds. */
export async function streamGrowth(database: Database): Promise<Growth> {
  await database.reset(storedGraph(10_000))
  const kysely = openKysely(database.url)
  const time = (limit: number): Promise<number> =>
    connect(kysely).transaction(schema, async (store) => {
      await store.find('Book', { limit })
      const start = performance.now()
      for await (const reviews of store.stream('Review', { batchSize: 100 })) ok(reviews.length > 0)
      return performance.now() - start
    })
  const [few, many]: [number[], number[]] = [[], []]
  for (let round = 0; round < 3; round++) {
    few.push(await time(30))
    many.push(await time(30_000))
  }
  await kysely.destroy()
  return {
    name: 'stream beside 30 → 30,000 held objects',
    smallMs: median(few),
    largeMs: median(many),
    most: 3,
  }
}

export function streamRow({ ms, peakHeapBytes }: Streamed): string {
  return `stream and edit 1,000,000 rows under a ${HEAP_MEGABYTES} MB heap: ${(ms / 1000).toFixed(1)} s, at most ${Math.round(peakHeapBytes / 2 ** 20)} MB in use`
}
