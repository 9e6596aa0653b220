// Inside a transaction block only a statement at the top level can end it, so its text tells. Not every driver hands
// on the command tag, and that of ROLLBACK TO is ROLLBACK too.

const KEYWORD = /\b(?:commit|end|rollback|abort|prepare)\b/i
/** A comment or its start, a quoted text or name, a word, or any other character. */
const TOKEN =
  /--[^\r\n]*|\/\*|e'(?:[^'\\]+|\\.|'')*'?|'[^']*'?|"[^"]*"?|(\$(?:[a-z_\x80-\uffff][\w\x80-\uffff]*)?\$).*?(?:\1|$)|[\w\x80-\uffff][\w$\x80-\uffff]*|\S/gis
const COMMITS = /^(?:commit(?! prepared)|end|prepare transaction(?! as| \())(?: |$)/
const ROLLS_BACK = /^(?:rollback|abort)(?! prepared|(?: work| transaction)? to )(?: |$)/

/** How a text of one or more statements ends the transaction that it is sent in, if it does. */
export function endingOf(sql: string): 'commit' | 'rollback' | undefined {
  if (!KEYWORD.test(sql)) return undefined
  let isInBody = false
  let ending: 'rollback' | undefined
  for (const statement of statementsOf(sql)) {
    if (isInBody) isInBody = statement !== 'end'
    else if (COMMITS.test(statement)) return 'commit'
    else if (ROLLS_BACK.test(statement)) ending = 'rollback'
    else isInBody = /^create .* begin atomic (?!end$)/s.test(statement)
  }
  return ending
}

/** In lower case and without comments, with one space between tokens. */
function statementsOf(sql: string): string[] {
  const statements: string[][] = [[]]
  const tokens = new RegExp(TOKEN)
  for (let token; (token = tokens.exec(sql)?.[0]) !== undefined;) {
    if (token === ';') statements.push([])
    else if (token === '/*') tokens.lastIndex = endOfComment(sql, tokens.lastIndex)
    else if (!token.startsWith('--')) statements.at(-1)!.push(/['"$]/.test(token) ? '?' : token.toLowerCase())
  }
  return statements.map((each) => each.join(' '))
}

/** Comments nest. */
function endOfComment(sql: string, start: number): number {
  let depth = 1
  for (const { 0: mark, index } of sql.slice(start).matchAll(/\/\*|\*\//g))
    if ((depth += mark === '/*' ? 1 : -1) === 0) return start + index + mark.length
  return sql.length
}
