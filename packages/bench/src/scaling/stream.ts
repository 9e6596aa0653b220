import { strictEqual } from 'node:assert'
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { storedGraph } from '../data.ts'
import type { Database } from '../database.ts'
import { createPlainPool } from '../driver.ts'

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

export function streamRow({ ms, peakHeapBytes }: Streamed): string {
  return `stream and edit 1,000,000 rows under a ${HEAP_MEGABYTES} MB heap: ${(ms / 1000).toFixed(1)} s, at most ${Math.round(peakHeapBytes / 2 ** 20)} MB in use`
}
