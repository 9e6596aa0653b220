import { inject, test } from 'vitest'
import { brokenLaw, type Law } from './law.js'
import { Random } from './random.js'

/** Runs the first seeds of a law as a test. */
export function testLaw(title: string, law: Law): void {
  test(title, async () => {
    const search = await law.open({ postgres: inject('postgresUrl'), mysql: inject('mariadbUrl') })
    let seed = 1
    try {
      for (; seed <= law.quickCases; seed++) await search.check(new Random(seed))
    } catch (cause) {
      throw brokenLaw(law, seed, cause)
    } finally {
      await search.close?.()
    }
  })
}
