import { parseArgs } from 'node:util'
import { readRecording, type Recording } from '#testing'
import { UsageError } from './command.js'

interface Arguments {
  readonly files: string[]
  readonly values: Readonly<Record<string, string | undefined>>
}

/** At least one file, and options that each take a value. */
export function parseArguments(usage: string, args: string[], names: readonly string[] = []): Arguments {
  const options = Object.fromEntries(names.map((name) => [name, { type: 'string' as const }]))
  try {
    const { positionals: files, values } = parseArgs({ args, options, allowPositionals: true })
    if (files.length === 0) throw new Error('Name a fixture file')
    return { files, values }
  } catch (error) {
    throw new UsageError(`${(error as Error).message.split(/\.\s/)[0]}. Usage: ${usage}`)
  }
}

export async function readFixture(file: string): Promise<Recording> {
  const recording = await readRecording(file)
  if (recording === undefined) throw new UsageError(`There is no file ${file}.`)
  return recording
}
