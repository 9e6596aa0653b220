import { mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises'
import { dirname } from 'node:path'
import { VarveError } from 'varve'
import { isPlainObject } from '#core'
import { checkRecording } from './check.js'
import { layOut } from './layout.js'
import { FORMAT, type Recording } from './steps.js'
import { NEWEST_VERSION } from './version.js'

/** JSON begins with an ASCII character, so UTF-16 shows by its zero byte even without a byte-order mark. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be'
  return (first === 0xff && second === 0xfe) || second === 0 ? 'utf-16le' : 'utf-8'
}

/** Whether the text ends inside a string, an array or an object. */
function isCutShort(text: string): boolean {
  let depth = 0
  let isInString = false
  for (let at = 0; at < text.length; at++) {
    const character = text[at]!
    if (isInString && character === '\\') at++
    else if (character === '"') isInString = !isInString
    else if (isInString && character === '\n' && text.slice(at).trim() !== '') return false
    else if (!isInString) depth += '{['.includes(character) ? 1 : '}]'.includes(character) ? -1 : 0
  }
  return isInString || depth > 0
}

function syntaxProblem(text: string, error: Error): string {
  const lineAt = (position: number): number => text.slice(0, position).split('\n').length
  if (text.trim() === '') return 'is empty. Restore it, or delete it and record it again.'
  const conflict = text.search(/^<{7} /m)
  if (conflict >= 0)
    return `has a merge conflict at line ${lineAt(conflict)}. Record it again with VARVE_UPDATE=1.`
  if (!text.trimStart().startsWith('{')) return 'is not a Varve fixture: it does not hold a JSON object.'
  const position = Number(/position (\d+)/.exec(error.message)?.[1] ?? NaN)
  if (isCutShort(text) && !(position < text.trimEnd().length - 1))
    return `is cut short: it ends at line ${lineAt(text.trimEnd().length)}, in the middle of its JSON. Restore it, or record it again.`
  return `is not valid JSON${Number.isNaN(position) ? '' : ` at line ${lineAt(position)}`}: ${error.message.replace(/\s+/g, ' ')}`
}

function parse(file: string, bytes: Uint8Array): Recording {
  const refusal = (problem: string): VarveError => new VarveError('invalid-format', `${file} ${problem}`)
  const encoding = encodingOf(bytes)
  let text: string
  try {
    // As a stream, so that a character cut in half is reported as a cut.
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes, { stream: true })
  } catch {
    throw refusal(`is not valid ${encoding.toUpperCase()} text. Save it as UTF-8, or record it again.`)
  }
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch (error) {
    throw refusal(syntaxProblem(text, error as Error))
  }
  if (!isPlainObject(value) || value['format'] !== FORMAT)
    throw refusal(`is not a Varve fixture: it lacks "format": "${FORMAT}".`)
  const { version } = value
  if (Number.isInteger(version) && (version as number) > NEWEST_VERSION)
    throw refusal(
      `is from a newer version of Varve: its format is ${version}, and this one reads up to ${NEWEST_VERSION}. Upgrade Varve.`,
    )
  const problem =
    Number.isInteger(version) && (version as number) >= 1
      ? checkRecording(value)
      : '"version" must be a number, from 1 on.'
  if (problem !== undefined) throw refusal(`is damaged: ${problem} Restore it, or record it again.`)
  return value as unknown as Recording
}

/** Undefined if there is no such file. */
export async function readRecording(file: string): Promise<Recording | undefined> {
  let bytes: Uint8Array
  try {
    bytes = await readFile(file)
  } catch (cause) {
    const { code, message } = cause as NodeJS.ErrnoException
    if (code === 'ENOENT') return undefined
    const problem = code === 'EISDIR' ? 'is a folder, not a fixture file.' : `cannot be read: ${message}`
    throw new VarveError('invalid-format', `${file} ${problem}`, { cause })
  }
  return parse(file, bytes)
}

/** Replaces the file in one move, so that a crash leaves the old one whole. */
export async function writeRecording(file: string, recording: Recording): Promise<void> {
  const draft = `${file}.${crypto.randomUUID()}.tmp`
  await mkdir(dirname(file), { recursive: true })
  try {
    await writeFile(draft, `${layOut(recording).join('\n')}\n`)
    await rename(draft, file)
  } finally {
    await rm(draft, { force: true })
  }
}
