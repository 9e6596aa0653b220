// Installs the benchmark's own dependencies, builds Varve, and runs the benchmark under Node 24.
import { spawnSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url))

function run(command, args, options) {
  const { error, status } = spawnSync(command, args, options)
  if (error) throw error
  if (status !== 0) process.exit(status ?? 1)
}

// npm writes to stderr here, so that stdout holds the table alone.
const npm = (cwd, ...args) => run('npm', args, { cwd, stdio: ['ignore', process.stderr, process.stderr] })

const node = path('node_modules/node/bin/node')
const stamp = path('node_modules/.varve-installed')
const lock = createHash('sha256')
  .update(readFileSync(path('package-lock.json')))
  .digest('hex')

if (!existsSync(node) || !existsSync(stamp) || readFileSync(stamp, 'utf8') !== lock) {
  npm(path('.'), 'ci', '--no-audit', '--no-fund', '--loglevel=error')
  writeFileSync(stamp, lock)
}
npm(path('../..'), 'run', 'build')

const flags = ['--expose-gc', '--import', new URL('resolve.js', import.meta.url).href]
run(node, [...flags, path('src/main.ts'), ...process.argv.slice(2)], { stdio: 'inherit' })
