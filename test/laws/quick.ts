import { inject, test } from 'vitest'
import { brokenLaw, type Law } from './law.js'
import { Random } from './random.js'

/** Runs the first seeds of a law as a test, and `rare` ones, whose cases only a long search comes upon. */
export function testLaw(title: string, law: Law, rare: readonly number[] = []): void {
  test(title, async () => {
    const search = await law.open({ postgres: inject('postgresUrl'), mysql: inject('mariadbUrl') })
    let seed = 1
    try {
      for (seed of [...Array.from({ length: law.quickCases }, (_, at) => at + 1), ...rare])
        await search.check(new Random(seed))
    } catch (cause) {
      throw brokenLaw(law, seed, cause)
    } finally {
      await search.close?.()
    }
  })
}
