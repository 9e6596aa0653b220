import { resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { Failure, messageOf } from './failure.js'

/** What `--help` prints. */
export const USAGE = `Usage: npm start -- [FILE] [--database URL] [--dry-run] [--record FILE]

Makes a database match a JSON document, in one transaction. Rows that the document lacks are deleted.

  FILE            A document shaped like packages/examples/src/sync/sample.json.
                  Without one, that sample is synced, and then an edited copy of it.
  --database URL  A postgres:// URL. The default is PGlite in memory, which keeps nothing.
  --dry-run       Print the plan and change nothing.
  --record FILE   Save the run as a fixture, for: npm run varve -- replay FILE`

/** The command line. Paths are absolute. */
export interface Options {
  readonly file: string | undefined
  readonly database: string | undefined
  readonly dryRun: boolean
  readonly record: string | undefined
  readonly help: boolean
}

/** A command line that makes no sense. */
export class UsageFailure extends Failure {}

const FLAGS = {
  database: { type: 'string' },
  'dry-run': { type: 'boolean', default: false },
  record: { type: 'string' },
  help: { type: 'boolean', short: 'h', default: false },
} as const

/** Reads the arguments, or throws a {@link UsageFailure}. */
export function parseOptions(args: string[]): Options {
  try {
    const { values, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true })
    const { database, help } = values
    const [file, record] = [positionals[0], values.record].map(fromCallersFolder)
    // Without the -- after `npm start`, npm keeps the flags for itself, and a dry run would write.
    if (process.env.npm_config_dry_run === 'true' && !values['dry-run'])
      throw new Error('npm took --dry-run for itself. Put -- after npm start.')
    if (positionals.some((given) => given.includes('://'))) throw new Error('Give the URL after --database.')
    if (positionals.length > 1) throw new Error('Give one FILE at most.')
    if (database !== undefined && !/^postgres(ql)?:\/\//.test(database))
      throw new Error('--database takes a URL such as postgres://user:password@localhost:5432/name.')
    if (record !== undefined && record === file) throw new Error('--record would overwrite FILE.')
    return { file, database, dryRun: values['dry-run'], record, help }
  } catch (error) {
    throw new UsageFailure(`${messageOf(error)}\n\n${USAGE}`)
  }
}

/** npm runs a script in the package's folder, and keeps the caller's in INIT_CWD. */
function fromCallersFolder(path: string | undefined): string | undefined {
  return path === undefined ? undefined : resolve(process.env.INIT_CWD ?? '', path)
}
