import { fileURLToPath } from 'node:url'
import { openFixture } from 'varve/testing'
import { expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { varve } from '../../cli/test/command.js'
import { runs, schema } from './kept-runs.js'

const OUTCOMES: Record<keyof typeof runs, unknown> = {
  streams: ['Plan 1', 'Plan 1', 'Build 0', 'Build 0'],
  merges: ['not-allowed', 'a 5.00 2', 'b 7.00 2', 'c 0.00 2', 'd 0.00 1'],
  recipes: ['b', '2.50', true],
  sets: [
    ['apart'],
    [
      [null, 2],
      [null, 2],
      [3, 1],
    ],
    1,
  ],
  cycles: [['blue', 'Same', 2]],
  keys: [['new Bo', 'new Cy', 'new Ada'], [{ name: 'renamed' }]],
  savepoints: ['1 kept', '2 released', '4 last'],
  failures: ['unique-violation', 'unique-violation', 'stale-data', 'database-error'],
  concurrency: [1, 'stale-data', 'quick', 'slow'],
}
const names = Object.keys(runs) as (keyof typeof runs)[]
const fileOf = (name: string) => fileURLToPath(new URL(`fixtures/${name}.json`, import.meta.url))
const database = async () => (await testDatabase(schema)).db

const ways = names.flatMap((name) => [[name, 'steps'] as const, [name, 'writes'] as const])

test.for(ways)("the first release's file of %s replays and verifies by its %s", async ([name, match]) => {
  // Which of two live transactions ends first is a matter of time.
  for (const mode of name === 'concurrency' ? (['replay'] as const) : (['replay', 'verify'] as const)) {
    const fixture = await openFixture(fileOf(name), { schema, mode, match, database })
    expect(await runs[name](fixture.db)).toEqual(OUTCOMES[name])
    await fixture.close()
  }
})

test("varve replay passes on the first release's files", async () => {
  const examples = ['article-life', 'order-life', 'sync-sample'].map(
    (name) => `packages/examples/test/fixtures/${name}.json`,
  )
  expect(await varve(['replay', ...names.map(fileOf), ...examples])).toMatchObject({ code: 0, stderr: '' })
})
