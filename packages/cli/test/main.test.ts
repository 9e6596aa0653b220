import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { scratchFile } from '../../testing/test/shop.js'
import { VERSION_1 } from '../../testing/test/version-1.js'
import { ROOT, varve } from './command.js'

const kept = readFileSync(VERSION_1, 'utf8')

function fileOf(content: string | Uint8Array, name?: string): string {
  const file = scratchFile(name)
  writeFileSync(file, content)
  return file
}

/** A copy whose last plan for Author is edited. */
function withEditedPlan(edit: (rows: Record<string, unknown>[]) => void): string {
  const fixture = JSON.parse(kept)
  edit(
    fixture.steps.find(
      ({ plan }: { plan?: { steps: { kind: string }[] } }) => plan?.steps[0]!.kind === 'update',
    ).plan.steps[0].rows,
  )
  return fileOf(JSON.stringify(fixture))
}

test('--help and --version answer, and bad usage exits with 2', async () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'))
  expect(await varve(['--version'])).toEqual({ code: 0, stdout: `${version}\n`, stderr: '' })
  expect(await varve(['replay', '--help'])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/replay[^]*inspect[^]*introspect/),
  })
  expect(await varve(['reply'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining("Did you mean 'replay'"),
  })
  expect(await varve(['inspect', 'a.json', '--to', 'b'])).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/'--to'.*Usage/),
  })
})

test('replay passes on a version 1 file, however it was saved', async () => {
  const sortKeys = (_: string, value: object) =>
    value?.constructor === Object ? Object.fromEntries(Object.entries(value).sort()) : value
  const files = [
    fileURLToPath(VERSION_1),
    fileOf(Buffer.from(`\uFEFF${kept.replaceAll('\n', '\r\n')}`, 'utf16le')),
    fileOf(JSON.stringify(JSON.parse(kept), sortKeys, 4)),
  ]
  const { code, stdout, stderr } = await varve(['replay', ...files])
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' })
  expect(stdout.match(/5 plans with 14 rows reproduced/g)).toHaveLength(3)
})

test('replay exits with 1 and a diff once a recorded plan is edited', async () => {
  const files = [
    withEditedPlan((rows) => (rows[0]!['values'] = { name: 'Byron' })),
    withEditedPlan((rows) => (rows[0]!['key'] = [2])),
    withEditedPlan((rows) => rows.pop()),
    fileOf(kept.replace('"refs": ["Author#2"]', '"refs": ["Author#9"]')),
  ]
  const { code, stdout, stderr } = await varve(['replay', ...files])
  expect({ code, stdout }).toEqual({ code: 1, stdout: '' })
  expect(stderr.match(/at step 12 of \d+ \(write\): the recorded plan is not reproduced/g)).toHaveLength(3)
  expect(stderr).toMatch(/^- .*"Byron".*\n\+ .*"Ada Lovelace"/m)
  expect(stderr).toMatch(/step 11 .*the reducer refuses its action/)
})

test('replay exits with 2 on a file that is missing, cut or newer, with no stack trace', async () => {
  const files = [
    scratchFile(),
    fileOf(kept.slice(0, 3000)),
    fileOf(kept.replace('"version": 1', '"version": 9')),
  ]
  const { code, stderr } = await varve(['replay', ...files])
  expect(code).toBe(2)
  expect(stderr.trim().split('\n')).toEqual(
    [/no file/, /cut short/, /newer version/].map((text) => expect.stringMatching(text)),
  )
})

test('under npm run, paths are relative to where it was typed', async () => {
  const folder = dirname(fileOf(kept, 'here.json'))
  expect(
    await varve(['inspect', 'here.json'], { INIT_CWD: folder, npm_lifecycle_event: 'varve' }),
  ).toMatchObject({ code: 0 })
  expect(existsSync(join(folder, 'here.html'))).toBe(true)
})

test('inspect never overwrites its fixture, and draws one that diverges but exits with 1', async () => {
  const file = withEditedPlan((rows) => rows.pop())
  const before = readFileSync(file, 'utf8')
  expect(await varve(['inspect', file, '--out', file])).toMatchObject({ code: 2 })
  expect(readFileSync(file, 'utf8')).toBe(before)
  const page = scratchFile('pages/run.html')
  expect(await varve(['inspect', file, '--out', page])).toMatchObject({ code: 1 })
  expect(readFileSync(page, 'utf8')).toContain('the recorded plan is not reproduced')
})
