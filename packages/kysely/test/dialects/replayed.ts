import type { Schema } from 'varve'
import type { Database } from 'varve/kysely'
import { openFixture } from 'varve/testing'
import { expect } from 'vitest'
import { scratchFile } from '../../../testing/test/shop.js'

/** Records the work, and expects the same result from a replay in either way. */
export async function replayed<T>(schema: Schema, database: Database, work: (db: Database) => Promise<T>) {
  const file = scratchFile()
  const run = async (mode: 'record' | 'replay', match: 'steps' | 'writes') => {
    const fixture = await openFixture(file, { schema, mode, match, database: async () => database })
    const result = await work(fixture.db)
    await fixture.close()
    return result
  }
  const recorded = await run('record', 'steps')
  expect([await run('replay', 'steps'), await run('replay', 'writes')]).toEqual([recorded, recorded])
  return recorded
}
