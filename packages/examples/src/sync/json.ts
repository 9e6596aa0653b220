// Reads a JSON file strictly. What is misread here would be written to the database, or deleted from it.
import { readFile } from 'node:fs/promises'
import { Failure, messageOf } from './failure.js'

/** The value in a JSON file, which is UTF-8, or UTF-16 with a byte-order mark. */
export async function readJson(path: string): Promise<unknown> {
  const bytes = await readFile(path).catch((error: unknown) => {
    throw new Failure(`Cannot read the file: ${messageOf(error)}`)
  })
  const text = decode(bytes)
  const fault = syntaxFault(text)
  if (fault !== undefined)
    throw new Failure(`Not JSON at ${placeIn(text, fault.at ?? firstBadOffset(text))}: ${fault.problem}.`)
  refuseRepeatedNames(text)
  return JSON.parse(text)
}

function decode(bytes: Buffer): string {
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8'
  const text = new TextDecoder(encoding).decode(bytes)
  try {
    if (!text.includes('\0')) return new TextDecoder(encoding, { fatal: true }).decode(bytes)
  } catch {
    // The lenient decoding shows where.
  }
  throw new Failure(`Not UTF-8 text at ${placeIn(text, text.search(/[\0\ufffd]/))}. Save the file as UTF-8.`)
}

function placeIn(text: string, offset: number): string {
  const lines = text.slice(0, offset).split(/\r\n?|\n/)
  return `line ${lines.length}, column ${lines.at(-1)!.length + 1}`
}

function syntaxFault(text: string): { problem: string; at: number | undefined } | undefined {
  try {
    JSON.parse(text)
    return undefined
  } catch (error) {
    const message = messageOf(error)
    const at = message.startsWith('Unexpected end') ? text.length : /at position (\d+)/.exec(message)?.[1]
    const problem = message.replace(/(?: in JSON)? at position.*|, (?:\.\.\.)?".*/s, '')
    return { problem, at: at === undefined ? undefined : Number(at) }
  }
}

/** For an unexpected token JSON.parse gives no position. It ends the longest start of the text that is sound. */
function firstBadOffset(text: string): number {
  let [sound, bad] = [0, text.length]
  while (bad - sound > 1) {
    const middle = (sound + bad) >> 1
    const fault = syntaxFault(text.slice(0, middle))
    if (fault === undefined || fault.at === middle) sound = middle
    else bad = middle
  }
  return sound
}

/** JSON.parse would keep the last of two members with one name, and drop the first in silence. */
function refuseRepeatedNames(text: string): void {
  const open: Set<string>[] = []
  for (const { 0: token, 1: quoted, 2: colon, index } of text.matchAll(
    /[{}]|("[^"\\]*(?:\\.[^"\\]*)*")(\s*:)?/g,
  )) {
    if (token === '{') open.push(new Set())
    if (token === '}') open.pop()
    if (colon === undefined) continue
    const name = JSON.parse(quoted!) as string
    if (open.at(-1)!.has(name))
      throw new Failure(`${quoted} is given twice in one object, again at ${placeIn(text, index)}. Keep one.`)
    open.at(-1)!.add(name)
  }
}
