// The keys of a search, and what can be said of their equality without asking the database.
import { identityOfKey } from '../schema/keys.js'
import type { Column } from '../schema/model.js'
import { likenessOfKey, mayBeRespelt } from '../state/identity.js'
import { isParsedText, looseLikenessOf } from '../values/likeness.js'
import type { Identity, KeyValues } from '../values/stored.js'

/** Values of some columns, each once. One with a NULL equals nothing, and is never a member. */
export class KeySet {
  readonly #keys = new Map<Identity, KeyValues>()

  constructor(
    private readonly columns: readonly Column[],
    keys: Iterable<KeyValues>,
  ) {
    for (const key of keys) this.add(key)
  }

  get size(): number {
    return this.#keys.size
  }

  /** Returns whether it is a new member. */
  add(key: KeyValues): boolean {
    const { size } = this.#keys
    return !key.includes(null) && this.#keys.set(identityOfKey(this.columns, key), key).size > size
  }

  has(key: KeyValues): boolean {
    return !key.includes(null) && this.#keys.has(identityOfKey(this.columns, key))
  }

  list(): KeyValues[] {
    return [...this.#keys.values()]
  }

  /** Whether the database may store one of them in another spelling. */
  get mayBeRespelt(): boolean {
    return this.list().some((key) => mayBeRespelt(this.columns, key))
  }

  /** Whether two of them share a likeness. */
  get hasLookalikes(): boolean {
    return new Set(this.list().map((key) => likenessOfKey(this.columns, key))).size < this.size
  }

  /** Whether any type or collation at all could hold two of them equal. That can be ruled out only for ASCII text. */
  get mayHaveEqual(): boolean {
    const { columns } = this
    if (!columns.some(({ hasSpellings }) => hasSpellings)) return false
    if (columns.some(({ definition }) => isParsedText(definition))) return true
    const seen = new Set<Identity>()
    for (const key of this.#keys.values()) {
      const loose = columns.map(({ hasSpellings, definition }, at) =>
        hasSpellings ? looseLikenessOf(definition, key[at] as string) : key[at]!,
      )
      if (columns.some(({ hasSpellings }, at) => hasSpellings && /[^ -~]/.test(loose[at] as string)))
        return true
      if (seen.size === seen.add(identityOfKey(columns, loose)).size) return true
    }
    return false
  }
}
