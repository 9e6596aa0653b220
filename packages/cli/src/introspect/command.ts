// `varve introspect`: writes the schema of an existing database as a TypeScript module.
import { mkdir, writeFile } from 'node:fs/promises'
import { dirname } from 'node:path'
import { parseArgs } from 'node:util'
import { printable, writeModule } from '#kysely'
import { readDatabase } from './read-database.js'

const USAGE = `Usage: varve introspect URL [--out FILE] [--schema NAME]...

Writes a TypeScript module that exports the schema of a PostgreSQL database. It only reads the database.

  URL            postgres://user:password@host:5432/name. PGPASSWORD can give the password.
  --out FILE     The file to write or replace. The default is standard output.
  --schema NAME  A database schema to read. Repeat it for several. The default is the current one, usually public.`

const FLAGS = {
  out: { type: 'string' },
  schema: { type: 'string', multiple: true },
  help: { type: 'boolean', short: 'h' },
} as const

interface Request {
  readonly url: string
  readonly out: string | undefined
  readonly schemas: readonly string[]
}

/** Runs the command on the arguments after its name. Returns 0 when done, 1 on a failure, and 2 for bad usage. */
export async function introspectCommand(args: string[]): Promise<number> {
  let request: Request | undefined
  try {
    request = parseRequest(args)
    if (request === undefined) console.log(USAGE)
    else await introspect(request)
    return 0
  } catch (error) {
    // An argument in the wrong place may be quoted in a message, and may be a URL.
    const message = (error instanceof Error ? error.message : String(error))
      .replace(/(:\/\/?[^:/]*:).*@/g, '$1***@')
      .replace(/(password=)[^&\s']*/gi, '$1***')
    console.error(`varve introspect: ${printable(message)}${request === undefined ? `\n\n${USAGE}` : ''}`)
    return request === undefined ? 2 : 1
  }
}

/** Undefined when help is asked for. */
function parseRequest(args: string[]): Request | undefined {
  const { values, positionals } = parseArgs({ args, options: FLAGS, allowPositionals: true })
  if (values.help) return undefined
  const [url] = positionals
  if (url === undefined || positionals.length > 1) throw new Error('Give one URL.')
  if (!/^postgres(?:ql)?:\/\//i.test(url))
    throw new Error('The URL must start with postgres://. Only PostgreSQL can be introspected.')
  if (values.out === '') throw new Error('--out takes the name of a file.')
  return { url, out: values.out, schemas: values.schema ?? [] }
}

async function introspect({ url, out, schemas }: Request): Promise<void> {
  const mapping = await readDatabase(url, schemas)
  const text = writeModule(mapping)
  if (out === undefined) {
    process.stdout.write(text)
  } else {
    await mkdir(dirname(out), { recursive: true })
    await writeFile(out, text)
  }
  const { entities, joinTables, notes } = mapping
  const count = (number: number, one: string, many: string): string =>
    `${number} ${number === 1 ? one : many}`
  const counts = `${count(entities.length, 'entity', 'entities')} and ${count(joinTables, 'join table', 'join tables')}`
  console.error(`Wrote ${counts}${out === undefined ? '' : ` to ${out}`}.`)
  if (notes.length > 0) console.error(['Not mapped, or not in full:', ...notes.map(printable)].join('\n  - '))
}
