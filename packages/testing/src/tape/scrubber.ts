// Masks redacted values where no column is known: in the caller's own SQL, in its results, and in errors.
import { isPlainObject } from '#core'
import { MASK, type OwnSql, type Step, type StoredError, type StoredValues } from '../format/steps.js'
import { SecretTexts } from './secret-texts.js'

/** A shorter text is likely to be a part of others by chance. */
const SHORTEST_SECRET = 4

/** The tokens of SQL in any of the dialects. Only names and placeholders are sure to hold no value. */
const TOKEN = new RegExp(
  [
    /(?<name>"(?:[^"]|"")*"|`[^`]*`|\$\d+)/,
    /(?<open>\$[\p{L}_]*\$)[^]*?\k<open>/u,
    /(?<![\p{L}\p{N}_])e'(?:[^'\\]|\\[^]|'')*'/u,
    /'(?:[^']|'')*'/,
    /--.*|\/\*[^]*?\*\//,
    /(?<word>[\p{L}_][\p{L}\p{N}_$]*)(?!')/u,
    /\.?\d[\w.]*/,
  ]
    .map(({ source }) => source)
    .join('|'),
  'giu',
)
/** How drivers quote a value in a message. */
const QUOTED = /"[^]*"|'[^]*'/

/** Whether a recorded part is a mask, or a text with masks in it, that fits the actual one. */
export function fitsMask(recorded: unknown, actual: unknown): boolean {
  if (recorded === MASK) return actual !== undefined
  if (typeof recorded !== 'string' || typeof actual !== 'string' || !recorded.includes(MASK)) return false
  const parts = recorded.split(MASK)
  let at = 0
  for (const part of parts) {
    at = actual.indexOf(part, at)
    if (at < 0) return false
    at += part.length
  }
  return actual.startsWith(parts[0]!) && actual.endsWith(parts.at(-1)!)
}

/** Each text and number inside a value, also inside JSON text. */
function textsIn(value: unknown): string[] {
  if (typeof value === 'number') return [String(value)]
  if (typeof value === 'object' && value !== null)
    return Object.entries(value).flatMap(([name, item]) => (name === '$varve' ? [] : textsIn(item)))
  if (typeof value !== 'string') return []
  if (value.startsWith('\\x')) return [value.slice(2)]
  try {
    return /^["[{]/.test(value) ? [value, ...textsIn(JSON.parse(value))] : [value]
  } catch {
    return [value]
  }
}

export class Scrubber {
  readonly #secrets = new SecretTexts(SHORTEST_SECRET)
  /** What no error may repeat: the secrets of any length, and all that was masked in a statement. */
  readonly #unspeakable = new SecretTexts(1)

  constructor(
    private readonly namesSecret: (word: string) => boolean,
    /** The names of the schema, which a message may quote. */
    private readonly isName: (text: string) => boolean,
  ) {}

  keep(value: unknown): void {
    for (const text of textsIn(value)) {
      // As it is, and as SQL and JSON spell it inside quotes.
      for (const spelling of [text, text.replaceAll("'", "''"), JSON.stringify(text).slice(1, -1)])
        this.#secrets.add(spelling)
      this.#unspeakable.add(text)
    }
  }

  #text(text: string): string {
    return this.#secrets.replaceIn(text, () => MASK)
  }

  /** With `numbers`, also a number, a time or bytes whose text is a secret. */
  #tagged(value: unknown, numbers: boolean): unknown {
    if (typeof value === 'string') return this.#text(value)
    if (typeof value === 'number') return numbers && this.#secrets.has(String(value)) ? MASK : value
    if (Array.isArray(value)) return value.map((item) => this.#tagged(item, numbers))
    if (!isPlainObject(value)) return value
    if ('$varve' in value && value['$varve'] !== 'object')
      return numbers && this.#secrets.has(String(value['value']).replace('.000Z', 'Z')) ? MASK : value
    let masked = 0
    const fields = Object.entries(value).map(([name, item]) => {
      const isOwn = name === '$varve' || this.isName(name) || this.#text(name) === name
      return [
        isOwn ? name : `${this.#text(name)}${masked++ || ''}`,
        name === '$varve' ? item : this.#tagged(item, numbers),
      ]
    })
    return Object.fromEntries(fields)
  }

  #isAboutSecret({ sql }: OwnSql): boolean {
    return sql.match(/[\p{L}\p{N}_$]+|(?<=")[^"]+(?=")/gu)?.some(this.namesSecret) === true
  }

  /** No parser can tell which value meets which column, so SQL that names a redacted one loses them all. */
  #sql(statement: OwnSql): OwnSql {
    const { sql, parameters } = statement
    if (!this.#isAboutSecret(statement))
      return { sql: this.#text(sql), parameters: this.#tagged(parameters, true) as unknown[] }
    for (const text of textsIn(parameters)) this.#unspeakable.add(text)
    const masked = sql.replace(TOKEN, (token: string, name?: string, _open?: string, word?: string) => {
      if (name !== undefined || word !== undefined)
        return this.isName(token.replace(/^["`]|["`]$/g, '')) ? token : this.#text(token)
      this.#unspeakable.add(token.replace(/^(e?'|\$[^$]*\$)|('|\$[^$]*\$)$/gi, ''))
      return token.startsWith("'") ? `'${MASK}'` : MASK
    })
    return { sql: masked, parameters: parameters.map(() => MASK) }
  }

  /** A database may cut or respell the value that it complains of, so all that it quotes goes, but for names. */
  #message(message: string, fields: StoredError['fields']): string {
    const isName = (text: string): boolean =>
      [fields['constraint'], fields['table'], fields['column']].includes(text) ||
      text.split('.').every(this.isName)
    const names: string[] = []
    const bare = message.replace(/(["'])([^"']*)\1/g, (quoted, _, text: string) =>
      isName(text) ? (names.push(quoted), '\0') : quoted,
    )
    const words = this.#text(
      bare.replace(
        QUOTED,
        (quoted) => `${quoted[0]}${MASK}${quoted[0]}${'\0'.repeat(quoted.split('\0').length - 1)}`,
      ),
    )
    const masked = words.replace(/[\p{L}\p{N}]+(?:[.@_-][\p{L}\p{N}]+)*/gu, (word) =>
      this.#unspeakable.has(word) && !this.isName(word) ? MASK : word,
    )
    return masked.replaceAll('\0', () => names.shift()!)
  }

  /** A driver's `detail` lists whole rows. */
  #error({ name, message, fields, cause }: StoredError): StoredError {
    return {
      name,
      message: this.#message(message, fields),
      fields: { ...fields, detail: undefined },
      cause: cause && this.#error(cause),
    }
  }

  /** Steps must come in their order, since an error may repeat a value of the statement before it. */
  step(step: Step): Step {
    const { query, statement, values, result, error } = step
    return {
      ...step,
      ...(query?.expression && { query: { ...query, expression: this.#sql(query.expression) } }),
      ...(values && { values: this.#values(values, this.#isAboutSecret(query!.expression!)) }),
      ...(statement && { statement: this.#sql(statement) }),
      ...(statement &&
        result !== undefined && { result: this.#result(result as object, this.#isAboutSecret(statement)) }),
      ...(error && { error: this.#error(error) }),
    }
  }

  /** An expression may have made anything of a secret that its query names. */
  #values({ types, rows }: StoredValues, isAboutSecret: boolean): StoredValues {
    const masked = (value: unknown, at: number): unknown =>
      types[at] !== 'unknown' || value === null ? value : isAboutSecret ? MASK : this.#tagged(value, false)
    return { types, rows: rows.map((row) => row.map(masked)) }
  }

  #result(result: { readonly rows?: unknown }, numbers: boolean): object {
    return { ...result, rows: this.#tagged(result.rows, numbers) }
  }
}
