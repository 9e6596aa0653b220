import { spawn, spawnSync, type ChildProcess } from 'node:child_process'
import { once } from 'node:events'
import { chownSync, closeSync, mkdtempSync, openSync, readFileSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { basename, join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'

/** A temporary folder and one server process at a time. Neither outlives this process. */
export interface Sandbox {
  readonly dir: string
  /** Writes a file that the server can read, and returns its path. */
  write(name: string, text: string): string
  /** Runs a command to its end. A failure throws with the command's output. */
  run(command: string, args: readonly string[]): Promise<void>
  /** Starts the server, and returns once `probe` no longer rejects. */
  serve(command: string, args: readonly string[], probe: () => Promise<unknown>): Promise<void>
  /** Signals the server, if it runs, and waits for its end. */
  halt(signal: NodeJS.Signals): Promise<void>
  /** Ends the server and removes the folder. May be called again. */
  dispose(): Promise<void>
}

const STARTUP_TIMEOUT_MS = 60_000

// Database servers refuse to run as root.
const account = process.getuid?.() === 0 ? { uid: idOfNobody('-u'), gid: idOfNobody('-g') } : undefined

// Nothing is inherited, so that PGDATA, MYSQL_HOME and the like cannot redirect a server.
const env = { PATH: '/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin', LC_ALL: 'C', TZ: 'UTC' }

// Each line of input is the running process, or empty. The input closes however Node ends, even by SIGKILL.
const REAPER = `
  while read -r line; do pid=$line; done
  if [ -n "$pid" ] && kill -s "$2" "$pid"; then
    for _ in $(seq 50); do kill -0 "$pid" || break; sleep 0.1; done
  fi
  rm -rf "$1"`

function idOfNobody(flag: '-u' | '-g'): number {
  return Number(spawnSync('id', [flag, 'nobody'], { encoding: 'utf8' }).stdout) || 65534
}

/** Whether the account that servers run under can execute this file or enter this folder. */
export function serverCanReach(path: string): boolean {
  return spawnSync('test', ['-x', path], { ...account, env, cwd: '/' }).status === 0
}

/** `killSignal` must end the server at once, along with any children of its own. */
export function createSandbox(name: string, killSignal: 'SIGQUIT' | 'SIGKILL'): Sandbox {
  const dir = mkdtempSync(join(serverCanReach(tmpdir()) ? tmpdir() : '/tmp', `varve-${name}-`))
  const logFile = join(dir, 'output.log')
  handOver(dir)

  const reaper = spawn('sh', ['-c', REAPER, 'reaper', dir, killSignal.slice('SIG'.length)], {
    env,
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  })
  const reaped = once(reaper, 'exit')
  reaper.unref()

  let running: ChildProcess | undefined

  function handOver(path: string): void {
    if (account) chownSync(path, account.uid, account.gid)
  }

  async function launch(command: string, args: readonly string[]): Promise<ChildProcess> {
    const log = openSync(logFile, 'a')
    const child = spawn(command, args, { ...account, env, cwd: dir, stdio: ['ignore', log, log] })
    closeSync(log)
    await once(child, 'spawn')
    running = child
    reaper.stdin.write(`${child.pid}\n`)
    child.once('exit', () => {
      running = undefined
      if (reaper.stdin.writable) reaper.stdin.write('\n')
    })
    return child
  }

  function failure(command: string, cause?: unknown): Error {
    const output = readFileSync(logFile, 'utf8').slice(-4000)
    return new Error(`${basename(command)} failed. Its output:\n${output}`, { cause })
  }

  async function halt(signal: NodeJS.Signals): Promise<void> {
    if (!running) return
    running.ref()
    running.kill(signal)
    await once(running, 'exit')
  }

  return {
    dir,
    halt,
    write(name, text) {
      const path = join(dir, name)
      writeFileSync(path, text)
      handOver(path)
      return path
    },
    async run(command, args) {
      const [code] = await once(await launch(command, args), 'exit')
      if (code !== 0) throw failure(command)
    },
    async serve(command, args, probe) {
      const server = await launch(command, args)
      server.unref()
      const deadline = Date.now() + STARTUP_TIMEOUT_MS
      for (;;) {
        try {
          await probe()
          return
        } catch (error) {
          if (running !== server || Date.now() > deadline) throw failure(command, error)
          await sleep(25)
        }
      }
    },
    async dispose() {
      await halt(killSignal)
      reaper.ref()
      reaper.stdin.end()
      await reaped
    },
  }
}
