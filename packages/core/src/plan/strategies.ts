// Cycles are broken greedily, and one way around an edge can lead into a dead end that another avoids.

/** When a column passes through NULL. */
const NULLS = ['if need be', 'first', 'never'] as const

/** Each retry orders the whole flush again, so a true cycle must not cost many. */
const MOST_RETRIES = 12

export interface Strategy {
  readonly nulls: (typeof NULLS)[number]
  /** A way around one constraint that it does not take. */
  readonly avoided?: string
  /** Is filled with the ways that it takes. */
  readonly taken: Set<string>
}

/** The strategies to try until one finds an order: each plain one, and then each without a way that it took. */
export function* strategies(): Generator<Strategy> {
  const retries: Strategy[] = []
  for (const nulls of NULLS) {
    const taken = new Set<string>()
    yield { nulls, taken }
    for (const avoided of taken) retries.push({ nulls, avoided, taken: new Set() })
  }
  yield* retries.slice(0, MOST_RETRIES)
}
