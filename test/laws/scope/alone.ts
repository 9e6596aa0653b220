// The other half of the law: a scope costs its own tenant nothing. With no other tenant's rows there, a scoped session
// and one of all scopes do the same.
import assert from 'node:assert/strict'
import { inspect } from 'node:util'
import type { Kysely } from 'kysely'
import { createSession, type Schema, type SessionOptions, VarveError } from 'varve'
import type { Database } from 'varve/kysely'
import type { AnyTables } from '../../support/engines.js'
import { Random } from '../random.js'
import { Caller } from './calls.js'
import { OWN, readRows } from './rows.js'
import { outline, type World } from './world.js'

/** What the manual says that a scope refuses whatever the rows are, and a key that no constraint would have checked. */
const STATED =
  /rows of every scope|may give its stored row another|a part of the key of its|in a ring or by over|There is no v /

export async function checkAlone(random: Random, world: World, schema: Schema, db: Database): Promise<void> {
  const [seed, calls, autoflush] = [random.between(1, 2 ** 30), random.between(1, 5), random.chance(0.5)]
  const run = async (scope: NonNullable<SessionOptions['scope']>) => {
    const store = db.open(createSession(schema, { scope, autoflush }))
    const caller = new Caller(new Random(seed), world, store, true)
    const outcomes: string[] = []
    const attempt = (work: Promise<unknown>): Promise<unknown> =>
      work.then(
        (result) => outcomes.push(JSON.stringify(result, withoutTimes) ?? ''),
        (error) =>
          outcomes.push(`refused: ${error instanceof VarveError ? error.message : assert.fail(error)}`),
      )
    try {
      for (let left = calls; left > 0; left--) await attempt(caller.next().then(withoutRefs))
      await attempt(store.execute((kysely) => readRows(kysely as Kysely<AnyTables>, world)))
      await attempt(
        store.flush().then(() => store.execute((kysely) => readRows(kysely as Kysely<AnyTables>, world))),
      )
      return { outcomes, log: caller.log }
    } finally {
      await store.close()
    }
  }
  const [scoped, all] = [await run({ tenant: OWN }), await run('all')]
  for (const [at, outcome] of scoped.outcomes.entries()) {
    const expected = all.outcomes[at]!
    if (STATED.test(outcome) || isOfKeyThatNoRowHas(outcome, world, scoped.log)) return
    if (outcome === expected || [outcome, expected].every((each) => each.startsWith('refused'))) continue
    const shown = inspect({ autoflush, calls: scoped.log, schema: outline(world) }, { breakLength: 200 })
    throw new Error(
      `Alone, the scope changed call ${at + 1}:\n${outcome}\nWith all scopes:\n${expected}\n${shown}`,
    )
  }
}

/** Without a scope it may pass: an upsert need not write it, and the same flush may happen to generate it. */
function isOfKeyThatNoRowHas(outcome: string, { tables }: World, log: readonly string[]): boolean {
  const [, name] = /There is no (\w+) .*(?:10[4-7]\)?|"code [3-6]") in the scope/.exec(outcome) ?? []
  const table = tables.find((each) => each.name === name)
  return table !== undefined && (table.generatesKeys || log.some((call) => call.startsWith('upsert')))
}

function withoutTimes(name: string, value: unknown): unknown {
  return name === 'gone' ? value !== null : value
}

/** An edit gives a session, or refs that differ from run to run. */
function withoutRefs(result: unknown): unknown {
  return [result]
    .flat()
    .filter((each) => typeof each !== 'string' && !(each instanceof Object && 'identityMap' in each))
}
