// A flush is ordered greedily, and one choice can lead into a dead end that another avoids.

/** When a column passes through NULL. */
const NULLS = ['if need be', 'first', 'never'] as const

/** Each retry orders the whole flush again, so a true cycle must not cost many. */
const MOST_RETRIES = 12

/** The slots of two rows, in the order in which they are to be written. */
type Precedence = readonly [first: number, second: number]

export interface Strategy {
  readonly nulls: (typeof NULLS)[number]
  /** A way around one constraint that it does not take. */
  readonly avoided?: string
  readonly precedence?: Precedence
  /** Is filled with the ways that it takes. */
  readonly taken: Set<string>
  /** Is filled with the rows that wait in vain, each with one that was written too early for it. */
  readonly missed: Precedence[]
}

/** The strategies to try until one finds an order: each plain one, and then each with one of its choices undone. */
export function* strategies(): Generator<Strategy> {
  const retries: Omit<Strategy, 'taken' | 'missed'>[] = []
  for (const nulls of NULLS) {
    const plain: Strategy = { nulls, taken: new Set(), missed: [] }
    yield plain
    for (const avoided of plain.taken) retries.push({ nulls, avoided })
    for (const precedence of plain.missed.slice(0, 1)) retries.push({ nulls, precedence })
  }
  for (const retry of retries.slice(0, MOST_RETRIES)) yield { ...retry, taken: new Set(), missed: [] }
}
