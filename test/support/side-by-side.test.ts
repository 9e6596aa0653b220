import { spawnSync } from 'node:child_process'
import { join } from 'node:path'
import { expect, test } from 'vitest'

function run(steps: string) {
  const script = `set -euo pipefail; source .ci/side-by-side.sh; ${steps}; side_by_side first second; echo went on`
  return spawnSync('bash', ['-c', script], {
    cwd: join(import.meta.dirname, '../..'),
    encoding: 'utf8',
    timeout: 60_000,
  })
}

test.runIf(process.platform === 'linux')('steps of the CI run at once, and their output stays apart', () => {
  // Each end of a pipe waits for the other.
  const { status, stdout } = run(
    'pipe=$(mktemp -u); mkfifo $pipe; first() { cat $pipe; rm $pipe; }; second() { echo two; echo one > $pipe; }',
  )
  expect(stdout).toMatch(/== first\none\n.*\n== second\ntwo\n.*\nwent on\n$/)
  expect(status).toBe(0)
})

test.runIf(process.platform === 'linux').each(['first', 'second'])(
  'a failure within the %s fails the run, with all output',
  (name) => {
    const { status, stdout } = run(
      `first() { echo fine; }; second() { echo fine; }; inner() ( echo why >&2; false; echo ignored ); ${name}() { inner; echo ignored; }`,
    )
    expect(stdout).toContain('fine')
    expect(stdout).toContain(`== ${name}\nwhy\n`)
    expect(stdout).not.toMatch(/ignored|went on/)
    expect(status).toBe(1)
  },
)
