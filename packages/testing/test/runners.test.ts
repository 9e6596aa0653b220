import { readdirSync } from 'node:fs'
import { dirname } from 'node:path'
import { fixtureDatabase } from 'varve/testing'
import { expect, test } from 'vitest'
import { node } from '../../cli/test/command.js'
import { noDatabase, schema, scratchFile } from './shop.js'

test.for([
  ['node:test', ['--test-reporter=tap', 'packages/testing/test/runners/under-node.ts']],
  [
    'Vitest',
    [
      'node_modules/vitest/vitest.mjs',
      'run',
      '--reporter=tap-flat',
      '--config=packages/testing/test/runners/vitest.config.ts',
    ],
  ],
] as const)(
  'in %s, one line records, replays, fails a short run, and keeps no file of a failed test',
  async ([, args]) => {
    const folder = dirname(scratchFile())
    const { stdout } = await node([...args], { FIXTURES: folder, CI: '', VARVE_UPDATE: '', VARVE_VERIFY: '' })
    expect(stdout.match(/^(not )?ok \d/gm)).toEqual(['ok 1', 'ok 2', 'not ok 3', 'not ok 4'])
    expect(stdout).toContain('this run ended before it')
    expect(readdirSync(folder)).toEqual(['passed.json'])
  },
)

test('something that is no test context is refused', async () => {
  await expect(
    fixtureDatabase('run.json' as never, 'run.json', { schema, database: noDatabase }),
  ).rejects.toThrow(/context of a Vitest or node:test test/)
})
