import { existsSync } from 'node:fs'
import { dirname, resolve } from 'node:path'
import { parseArgs } from 'node:util'
import { contenders, FLOOR } from './contenders/index.ts'
import { workloads } from './workloads.ts'

export interface Options {
  /** An absolute path. */
  readonly json: string | undefined
  readonly only: readonly string[]
  readonly contenders: readonly string[]
  readonly samples: number | undefined
  readonly scaling: boolean
  /** What a proxy adds to each round trip. With none, there is no proxy. */
  readonly delayMs: number | undefined
}

const USAGE =
  'Usage: npm run bench -- [--json FILE] [--scaling] [--delay MS] [--only WORKLOADS] [--contenders NAMES] [--samples N]'

/** Reads the command line. On a mistake, prints it with the usage and exits. */
export function readOptions(): Options {
  try {
    const text = { type: 'string' } as const
    const { values } = parseArgs({
      options: {
        json: text,
        only: text,
        contenders: text,
        samples: text,
        delay: text,
        scaling: { type: 'boolean', default: false },
      },
    })
    if (values.scaling && values.delay !== undefined) throw new Error('--scaling takes no --delay.')
    return {
      json: values.json === undefined ? undefined : outputPath(values.json),
      only: choose('workload', values.only, [...Object.keys(workloads), 'heap']),
      contenders: choose(
        'contender',
        values.contenders ?? (values.scaling ? `varve,${FLOOR}` : undefined),
        Object.keys(contenders),
      ),
      scaling: values.scaling,
      delayMs: values.delay === undefined ? undefined : milliseconds(values.delay),
      samples: values.samples === undefined ? undefined : sampleCount(values.samples),
    }
  } catch (error) {
    console.error(`${(error as Error).message}\n${USAGE}`)
    process.exit(2)
  }
}

function outputPath(file: string): string {
  // npm runs scripts in the package's root, and names the caller's folder in INIT_CWD.
  const path = resolve(process.env.INIT_CWD ?? '.', file)
  if (!existsSync(dirname(path))) throw new Error(`The folder ${dirname(path)} does not exist.`)
  return path
}

function choose(kind: string, list: string | undefined, known: readonly string[]): readonly string[] {
  const names = list?.split(',') ?? known
  const unknown = names.find((name) => !known.includes(name))
  if (unknown !== undefined) throw new Error(`Unknown ${kind} "${unknown}". Choose from ${known.join(',')}.`)
  return known.filter((name) => names.includes(name))
}

function milliseconds(text: string): number {
  if (!/^\d{1,3}(\.\d+)?$/.test(text)) throw new Error('--delay takes milliseconds, from 0 to 999.')
  return Number(text)
}

function sampleCount(text: string): number {
  if (!/^[1-9]\d*$/.test(text)) throw new Error('--samples takes a positive integer.')
  return Number(text)
}
