import { readFileSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { publish, record, replay, run, scratchFile } from './shop.js'
import { everyKindOfStep, redact, VERSION_1 } from './version-1.js'

const kept = () => readFileSync(VERSION_1, 'utf8')

function replayOf(content: string | Uint8Array) {
  const file = scratchFile()
  writeFileSync(file, content)
  return replay(file, everyKindOfStep, { redact })
}

test('a version 1 file replays and verifies', async () => {
  const outcome = {
    authors: [
      {
        id: 1,
        name: 'Ada Lovelace',
        email: 'ada@example.com',
        books: [{ title: 'Notes', price: '9.50', tags: [{ name: 'maths' }] }],
      },
    ],
    code: 'unique-violation',
    rows: [{ books: 1 }],
    tag: { name: 'verse' },
  }
  expect(await replayOf(kept())).toMatchObject(outcome)
  expect(await run(fileURLToPath(VERSION_1), { mode: 'verify', redact }, everyKindOfStep)).toMatchObject(
    outcome,
  )
})

test('a run gives the same bytes each time, and a changed value changes only its own lines', async () => {
  const [first, second, changed] = [scratchFile(), scratchFile(), scratchFile()]
  await record(first, publish)
  await record(second, publish)
  await record(changed, (db) => publish(db, 'Nodes'))
  expect(readFileSync(second, 'utf8')).toBe(readFileSync(first, 'utf8'))
  const [before, after] = [first, changed].map((file) => readFileSync(file, 'utf8').split('\n'))
  const differing = before!.filter((line, at) => line !== after![at])
  expect(differing.length).toBeGreaterThan(0)
  expect(differing.filter((line) => !line.includes('"Notes"') || line.includes('"Letters"'))).toEqual([])
})

const sortKeys = (_: string, value: unknown) =>
  typeof value === 'object' && value !== null && !Array.isArray(value)
    ? Object.fromEntries(Object.entries(value).sort())
    : value

test.for<[string, (text: string) => string | Uint8Array]>([
  ['a byte-order mark', (text) => `\uFEFF${text}`],
  ['CRLF', (text) => text.replaceAll('\n', '\r\n')],
  ['UTF-16 LE', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le')],
  ['UTF-16 BE', (text) => Buffer.from(`\uFEFF${text}`, 'utf16le').swap16()],
  ['UTF-16 and no mark', (text) => Buffer.from(text, 'utf16le')],
  ['tabs', (text) => JSON.stringify(JSON.parse(text), null, '\t')],
  ['sorted keys on one line', (text) => JSON.stringify(JSON.parse(text), sortKeys)],
])('a file saved with %s reads the same', async ([, save]) => {
  expect(await replayOf(save(kept()))).toEqual(await replayOf(kept()))
})

test('a file that is cut anywhere is named as cut', async () => {
  const text = kept()
  for (let length = 1; length < text.length - 2; length += 211)
    await expect(replayOf(text.slice(0, length))).rejects.toThrow(/is cut short/)
  await expect(replayOf(Buffer.from(text, 'utf16le').subarray(0, 1001))).rejects.toThrow(/is cut short/)
})

test.for<[string, (text: string) => string | Uint8Array, RegExp]>([
  ['newer', (text) => text.replace('"version": 1', '"version": 3'), /newer version of Varve.*Upgrade/],
  ['empty', () => '', /is empty/],
  ['other JSON', () => '{"name": "x"}', /not a Varve fixture/],
  ['not JSON', () => 'id,name', /not a Varve fixture/],
  ['mistyped', (text) => text.replace('"dialect":', '"dialect"'), /not valid JSON/],
  [
    'in conflict',
    (text) => text.replace('  "steps"', '<<<<<<< HEAD\n  "steps"'),
    /merge conflict at line \d+/,
  ],
  ['in a code page', (text) => Buffer.from(text.replace('Ada', 'Adé'), 'latin1'), /not valid UTF-8/],
  ['without a plan', (text) => text.replace('"plan"', '"plot"'), /in step \d+, "plan" is missing/],
  ['of the wrong type', (text) => text.replace('"name": "Ada"', '"name": 5'), /is damaged: in step 1,/],
  ['without its schema', (text) => text.replace('"schema"', '"scheme"'), /"schema" is missing/],
])('a file that is %s says so', async ([, damage, message]) => {
  await expect(replayOf(damage(kept()))).rejects.toMatchObject({
    code: 'invalid-format',
    message: expect.stringMatching(message),
  })
})

test('a folder or a missing file says so', async () => {
  await expect(replay(dirname(scratchFile()), publish)).rejects.toThrow(/is a folder/)
  await expect(replay(scratchFile(), publish)).rejects.toThrow(/There is no fixture/)
})
