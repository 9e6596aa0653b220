#!/usr/bin/env node
import { readFileSync } from 'node:fs'
import { VarveError } from 'varve'
import { suggest } from '#core'
import { EXIT, UsageError } from './command.js'

const HELP = `Usage: varve COMMAND

Commands:
  replay FILE...                   Run a fixture's actions through the reducer and the planner, with no
                                   database, and show the diff if the recorded writes are not reproduced.
  inspect FILE [--out PAGE.html]   Draw a fixture as one self-contained page. The default is FILE as .html.
  introspect URL [--out FILE] [--schema NAME]
                                   Write a Varve schema for the tables of an existing database.

Options:
  -h, --help      Show this text.
  -v, --version   Show the version.

Exit codes: 0 fine, 1 a check failed, 2 bad usage or input.`

/** Each is loaded when it is called, so that one command does not need another's dependencies. */
const COMMANDS = new Map<string, (args: string[]) => Promise<number>>([
  ['replay', async (args) => (await import('./replay.js')).replayCommand(args)],
  ['inspect', async (args) => (await import('./inspect/command.js')).inspectCommand(args)],
  ['introspect', async (args) => (await import('./introspect/command.js')).introspectCommand(args)],
])

function version(): string {
  const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8')
  return (JSON.parse(manifest) as { version: string }).version
}

async function run([name, ...args]: string[]): Promise<number> {
  const isHelp = (word: string): boolean => word === '--help' || word === '-h'
  if (name === undefined) throw new UsageError(`Name a command.\n\n${HELP}`)
  if (name === '--version' || name === '-v') console.log(version())
  else if (name === 'help' || isHelp(name) || (name !== 'introspect' && args.some(isHelp))) console.log(HELP)
  else if (COMMANDS.has(name)) return COMMANDS.get(name)!(args)
  else
    throw new UsageError(`There is no command '${name}'. ${suggest(name, COMMANDS.keys())} See varve --help.`)
  return EXIT.fine
}

// `npm run` moves to the package's folder, but the paths were typed in this one.
const { INIT_CWD: typedIn, npm_lifecycle_event: script } = process.env
if (script === 'varve' && typedIn !== undefined) process.chdir(typedIn)

// A reader such as `head` may leave early.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error
})

try {
  process.exitCode = await run(process.argv.slice(2))
} catch (error) {
  const isExpected = error instanceof VarveError || error instanceof UsageError
  console.error(isExpected ? `varve: ${error.message}` : error)
  process.exitCode = EXIT.badInput
}
