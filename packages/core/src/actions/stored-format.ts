// What the stored formats share: a header, and errors that say what is wrong with a file.
import { type ErrorDetails, kindOf, VarveError } from '../errors.js'
import { isPlainObject, Mismatch } from '../values/stored.js'
import { expect, type Fields } from './shapes.js'

export interface Format {
  readonly format: string
  /** The one that this release writes. It reads all earlier ones too. */
  readonly version: number
  /** For messages. */
  readonly noun: string
}

/** Takes JSON text or its parsed value, checks the header, and hands the rest to `read`. */
export function readStored<T>(given: unknown, format: Format, read: (content: Fields) => T): T {
  try {
    const content = typeof given === 'string' ? parse(given) : given
    if (!isPlainObject(content))
      throw new Mismatch(`expected JSON text or its parsed object, got ${kindOf(content)}`)
    const { version } = content
    if (content['format'] !== format.format)
      throw new Mismatch(`its "format" is not "${format.format}", so it is some other kind of data`)
    expect(Number.isInteger(version) && (version as number) >= 1, 'a version of 1 or more', version)
    if ((version as number) > format.version) {
      throw new Mismatch(
        `it has version ${version} of the format, from a newer Varve, and this one reads up to version ${format.version}. Upgrade Varve`,
      )
    }
    return read(content)
  } catch (error) {
    if (!(error instanceof Mismatch)) throw error
    const code = error.code === 'limit-exceeded' ? error.code : 'invalid-format'
    throw new VarveError(code, `The ${format.noun} cannot be read: ${error.reason}.`)
  }
}

function parse(given: string): unknown {
  // This also takes off a byte-order mark.
  const text = given.trim()
  try {
    return JSON.parse(text)
  } catch {
    // The parser's own message would quote the data.
    if (text === '') throw new Mismatch('it is empty')
    if (text.includes('\0'))
      throw new Mismatch('it has NUL characters. If it was saved as UTF-16, decode it as that')
    throw new Mismatch(
      isUnclosed(text) ? `it is cut short after ${text.length} characters` : 'it is not JSON',
    )
  }
}

function isUnclosed(text: string): boolean {
  let depth = 0
  let isInString = false
  for (let at = 0; at < text.length; at++) {
    const character = text[at]
    if (character === '"') isInString = !isInString
    else if (isInString) at += Number(character === '\\')
    else if (character === '{' || character === '[') depth++
    else if (character === '}' || character === ']') depth--
  }
  return text[0] === '{' && depth > 0
}

export function schemaMismatch({ noun }: Format, problem: string, details: ErrorDetails): VarveError {
  const message = `The ${noun} does not fit this schema: ${problem}. Open it with the schema that it was written with, or migrate it.`
  return new VarveError('schema-mismatch', message, details)
}
