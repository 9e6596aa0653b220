// What the tests of all laws have in common. A law's folder has a `law.ts` that exports one `law`.
import type { Random } from './random.js'

/** Throwaway servers, on which a law makes databases of its own. */
export interface Servers {
  readonly postgres: string
  /** Undefined where MariaDB is not installed. */
  readonly mysql: string | undefined
}

export interface Search {
  /** Makes up one case and throws if the law does not hold for it. The seed alone decides the case. */
  check(random: Random): Promise<void> | void
  close?(): Promise<void>
}

export interface Law {
  /** The name of its folder. */
  readonly name: string
  /** How many cases `npm test` runs. */
  readonly quickCases: number
  open(servers: Servers): Promise<Search> | Search
}

/** Says how to run the failed case again. */
export function brokenLaw({ name }: Law, seed: number, cause: unknown): Error {
  const problem = cause instanceof Error ? cause.message : String(cause)
  return new Error(`npm run laws -- --law ${name} --seed ${seed} --cases 1\n${problem}`, { cause })
}
