import { type Schema, VarveError } from 'varve'
import type { Database } from 'varve/kysely'
import { kindOf } from '#core'
import { type FixtureOptions, openFixture } from './open-fixture.js'

/** The first argument of a test, in Vitest or in node:test. */
export type TestContext =
  | { readonly onTestFinished: (listener: () => Promise<void>) => void }
  | { readonly after: (listener: () => Promise<void>) => void }

/** How each runner tells the outcome, once the test's function has ended. */
interface Outcome {
  readonly task?: { readonly result?: { readonly state?: string } }
  readonly passed?: boolean
}

/**
 * The database for one test: recorded the first time, and replayed from then on. The fixture closes with the test,
 * and a test that fails writes no file.
 *
 * @example
 * test('renames an author', async (context) => {
 *   const db = await fixtureDatabase(context, 'fixtures/rename.json', { schema, database, match: 'writes' })
 * })
 */
export async function fixtureDatabase<S extends Schema, DB = unknown>(
  context: TestContext,
  file: string | URL,
  options: FixtureOptions<S, DB>,
): Promise<Database<DB>> {
  const runner = Object(context) as Outcome &
    Partial<Record<'onTestFinished' | 'after', (listener: () => Promise<void>) => void>>
  const atEnd = runner.onTestFinished ?? runner.after
  if (typeof atEnd !== 'function') {
    const message = `fixtureDatabase() takes the context of a Vitest or node:test test, not ${kindOf(context)}. Elsewhere, use openFixture().`
    throw new VarveError('invalid-value', message)
  }
  const fixture = await openFixture(file, options)
  atEnd.call(context, async () => {
    const hasPassed =
      runner.task === undefined ? runner.passed !== false : runner.task.result?.state === 'pass'
    return hasPassed ? fixture.close() : fixture.discard()
  })
  return fixture.db
}
