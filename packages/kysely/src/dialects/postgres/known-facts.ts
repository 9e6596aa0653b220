// The facts that one flush goes by. They are those of its own role and search path: it reads them, or has the server
// check that they are still the ones that an earlier flush read.
import type { Table } from '#core'
import type { Job, RawResult, Statement } from '../../sql/dialect.js'
import { andThen } from '../../sql/jobs.js'
import type { Scope } from '../../sql/scope.js'
import { CHECK, type Facts, factsOf, PLAIN, QUERY } from './catalog.js'

/** What was last read of a table. */
interface Hint {
  /** As the server gave it. Undefined for a table that the catalog does not show. */
  readonly answer: string | undefined
  readonly facts: Facts
  /** How often the answer has changed. */
  readonly changes: number
  /** How many more times it must be the same before it is assumed. Under several roles it may change all the time. */
  readonly readsToTrust: number
}

const MOST_READS_TO_TRUST = 1000

function nextHint(last: Hint | undefined, answer: string | undefined): Hint {
  if (last !== undefined && last.answer === answer)
    return { ...last, readsToTrust: Math.max(last.readsToTrust - 1, 0) }
  const changes = last === undefined ? 0 : last.changes + 1
  const readsToTrust = changes < 2 ? 0 : Math.min(2 ** (changes - 1), MOST_READS_TO_TRUST)
  return { answer, facts: factsOf(answer), changes, readsToTrust }
}

function arrayOf(texts: readonly string[]): string {
  return `{${texts.map((text) => `"${text.replace(/["\\]/g, '\\$&')}"`).join()}}`
}

export class Catalog {
  readonly #facts = new Map<string, Facts>()
  readonly #hints: Map<string, Hint>

  constructor(
    hints: Map<string, unknown>,
    private readonly scope: Scope,
  ) {
    this.#hints = hints as Map<string, Hint>
  }

  /** A table whose facts are not known is taken to be plain. */
  of(table: Table): Facts {
    return this.#facts.get(this.scope.table(table)) ?? PLAIN
  }

  /** If not, a statement that counts on a plain table needs a guard. */
  knows(table: Table): boolean {
    return this.#facts.has(this.scope.table(table))
  }

  /** Whether a guarded INSERT would have written when the facts were last read. Undefined if they never were. */
  hint(table: Table): boolean | undefined {
    const facts = this.#hints.get(this.scope.table(table))?.facts
    return facts && facts.insertsInOrder && ('key' in table || facts.takesOnConflict)
  }

  #namesOf(tables: readonly Table[]): string[] {
    return [...new Set(tables.map((table) => this.scope.table(table)))]
  }

  /** Makes a job once the facts of these tables are known. */
  with(tables: readonly Table[], jobOf: () => Job): Job {
    const names = this.#namesOf(tables.filter((table) => !this.knows(table)))
    if (names.length === 0) return jobOf()
    const statement: Statement = { sql: QUERY, parameters: [arrayOf(names)] }
    return andThen([statement], ([result]) => (this.#read(names, result!), jobOf()))
  }

  #read(names: readonly string[], { rows }: RawResult): void {
    const answers = new Map(rows.map(({ c0, c1 }) => [c0, c1 as string]))
    for (const name of names) {
      const hint = nextHint(this.#hints.get(name), answers.get(name))
      this.#hints.set(name, hint)
      this.#facts.set(name, hint.facts)
    }
  }

  /** Takes the facts that were last read, if all can be trusted. The statement fails unless they still hold. */
  assume(tables: readonly Table[]): Statement | undefined {
    const names = this.#namesOf(tables)
    const hints = names.map((name) => this.#hints.get(name))
    if (names.length === 0 || hints.some((hint) => hint?.answer === undefined || hint.readsToTrust > 0))
      return undefined
    names.forEach((name, at) => this.#facts.set(name, hints[at]!.facts))
    return { sql: CHECK, parameters: [arrayOf(names), arrayOf(hints.map((hint) => hint!.answer!))] }
  }
}
