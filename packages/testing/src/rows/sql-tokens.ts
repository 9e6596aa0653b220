// A caller's SQL as words, names and signs, so that neither a quoted name nor a literal is taken for a keyword.

export interface Token {
  /** A `word` may be a keyword or a name. A `name` is quoted, or follows a dot. */
  readonly kind: 'word' | 'name' | 'value' | 'sign'
  /** In lower case and without quotes. Empty for a value. */
  readonly text: string
}

const TOKEN = /('(?:[^']|'')*'|\$?\d+)|"((?:[^"]|"")*)"|`([^`]*)`|([\p{L}_][\p{L}\p{N}_$]*)|--|\/\*|\S/gu
/** Comments, and the quotes that dialects read differently. */
const UNCLEAR_SIGNS = ['--', '/*', '#', '$', "'", '"', '`']

/** Undefined where it is not certain what is quoted. */
export function tokensOf(sql: string): Token[] | undefined {
  if (/\\['"]/.test(sql)) return undefined
  const tokens: Token[] = []
  for (const [whole, value, quoted, ticked, word] of sql.toLowerCase().matchAll(TOKEN)) {
    const name = quoted?.replaceAll('""', '"') ?? ticked ?? (is(tokens.at(-1), '.') ? word : undefined)
    if (value !== undefined) tokens.push({ kind: 'value', text: '' })
    else if (name !== undefined) tokens.push({ kind: 'name', text: name })
    else if (UNCLEAR_SIGNS.includes(whole)) return undefined
    else tokens.push({ kind: word === undefined ? 'sign' : 'word', text: whole })
  }
  return tokens
}

/** Whether it is one of these keywords or signs. */
export function is(token: Token | undefined, ...texts: string[]): boolean {
  return token !== undefined && token.kind !== 'name' && texts.includes(token.text)
}

export function mayBeName(token: Token | undefined): token is Token {
  return token?.kind === 'word' || token?.kind === 'name'
}
