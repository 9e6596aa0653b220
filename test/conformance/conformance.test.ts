import { readdirSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { availableEngines, serverUrlOf } from '../support/database.js'
import { readCaseFile } from './format.js'
import { runCaseFile } from './runner.js'

const folder = join(import.meta.dirname, 'cases')

describe.each(availableEngines())("SQLAlchemy's recorded results on %s", (engine) => {
  test.each(readdirSync(folder))('%s', async (name) => {
    expect(await runCaseFile(readCaseFile(join(folder, name)), engine, serverUrlOf(engine))).toEqual([])
  })
})

test('a result that differs is reported with its case, step, expected and seen', async () => {
  const file = readCaseFile(join(folder, 'documented-not-null.json'))
  const steps = [{ do: 'get', object: 'Shelf:1', expect: { states: { 'Shelf:1': 'pending' } } }]
  const failures = await runCaseFile(
    { ...file, cases: [{ ...file.cases[0]!, name: 'wrong', steps }] },
    'postgres',
    serverUrlOf('postgres'),
  )
  expect(failures).toEqual([
    expect.stringMatching(/^wrong, step 1: .*\n {2}expected .*pending.*\n {2}seen .*persistent/),
  ])
})
