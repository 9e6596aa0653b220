// Order: if some order of the writes satisfies the declared constraints, the plan is one, and it ends in the rows that
// the session shows.
import assert from 'node:assert/strict'
import { explain, type Plan, reduce, VarveError } from 'varve'
import { emptyDatabase } from '../../support/engines.js'
import type { Law } from '../law.js'
import type { Random } from '../random.js'
import { EarlyCheck, Interpreter, keyOf, type Violation, violationOf } from './interpreter.js'
import { withKinds } from './kinds.js'
import { ddlOf, type ForeignKey, randomLayout } from './layout.js'
import { checkLists } from './lists.js'
import { Player } from './play.js'
import { openPostgres } from './postgres.js'
import { runPlan } from './run-plan.js'
import { described, randomScenario, type Scenario, type Thing } from './scenario.js'
import { findOrder } from './search.js'
import { checkSoftDeletes } from './soft/check.js'
import { checkTouches } from './touches.js'
import { randomUpserts } from './upserts.js'

/** The share of the cases that also run on PostgreSQL. */
const ON_POSTGRES = 0.02
/** The share of the cases that are about the order of lists. */
const OF_LISTS = 0.04
/** The share of those that are about soft deletes. */
const OF_SOFT_DELETES = 0.02

function story({ layout, before, edits }: Scenario, player: Player, plan: Plan | undefined): string {
  const { tables, foreignKeys } = ddlOf(layout)
  const named = (part: unknown) => (part as { name?: string } | null)?.name ?? part
  return [
    ...tables,
    ...layout.foreignKeys.map(
      ({ name, collection, onUpdate, touches }, at) =>
        `${name}: ${foreignKeys[at]}; ${onUpdate} ${JSON.stringify(collection)}${touches ? '; touch' : ''}`,
    ),
    ...layout.tables.flatMap(({ name, hidden = [] }) =>
      hidden.map((column) => `${name}.${column} is hidden`),
    ),
    ...layout.foreignKeys.flatMap((link) =>
      (['isOfSubtype', 'isToSubtype', 'isSplit', 'isViewed'] as const).flatMap((trait) =>
        link[trait] ? `${link.name} ${trait}` : [],
      ),
    ),
    ...described(before, layout),
    ...edits.map(
      (edit) =>
        `${Object.values(edit).map(named).map(String).join(' ')} ${edit.kind === 'add' ? JSON.stringify(edit.thing.given) : ''}`,
    ),
    ...[...player.upserts].map(([{ name }, by]) => `upsert ${name} by ${by}`),
    String(player.session),
    plan === undefined ? '' : explain(plan, { values: true }),
  ].join('\n')
}

/** What the session shows after the flush is what the tables hold. */
function checkSession(player: Player, database: Interpreter, results: unknown): void {
  const session = reduce(player.session, { type: 'varve/flushed', payload: { results } })
  for (const [{ name, table }, ref] of player.refs) {
    const row = database.rows.get(name)
    if (session.stateOf(ref as never) !== 'persistent')
      assert.equal(row, undefined, `${name} still has a row`)
    else if (!session.isExpired(ref as never)) {
      const shown = Object.entries(player.ownValues(table, row?.values ?? {})).filter(
        ([column]) => !table.hidden?.includes(column),
      )
      assert.deepEqual(
        { ...session.read(ref as never) },
        Object.fromEntries(shown),
        `${name} shows other values`,
      )
    }
  }
}

/** A row under the key of another does not repeat that one's counter. */
function checkCounters({ before }: Scenario, database: Interpreter, player: Player): void {
  for (const { name, table, values } of before) {
    const [heir] = database.where(table, table.key, keyOf(values, table.key))
    const isLeftToDatabase = player.scenario.things.some(
      (thing) => thing.name === name && thing.goes === 'database',
    )
    if (table.version === 'counter' && heir !== undefined && heir.name !== name && !isLeftToDatabase)
      assert.ok(heir.values.version! > values.version!, `${heir.name} repeats the version of ${name}`)
  }
}

function checkAdvice({ layout }: Scenario, { message }: VarveError): void {
  for (const [, table, column] of message.matchAll(/make (\w+)\.(\w+) nullable/g))
    assert.equal(layout.tables.find(({ name }) => name === table)!.columns[column!], false, message)
  for (const [, table, columns] of message.matchAll(/make the foreign key (\w+)\.(\S+) deferred/g))
    assert.ok(
      layout.foreignKeys.some(
        (link) => link.child.name === table && link.columns.join('+') === columns && !link.deferred,
      ),
      message,
    )
  for (const [, table] of message.matchAll(/make (e\d+)_\S+ deferrable/g))
    assert.ok(
      layout.tables.find(({ name }) => name === table)!.uniques.some(({ deferrable }) => !deferrable),
      message,
    )
}

/** A stated limit: a step over a tree is refused if its root lies below itself. */
function deletesUnloadedRing({ things }: Scenario, plan: Plan | undefined): boolean {
  const trees =
    plan?.steps.flatMap((step) => (step.kind === 'deleteSet' && step.set.tree ? [step.entity] : [])) ?? []
  return things.some((thing) =>
    [...thing.storedParents].some(([link, parent]) => {
      if (!thing.goes || !trees.includes(thing.table.name) || link.parent !== thing.table || parent === thing)
        return false
      for (let steps = 0; parent && parent !== thing && steps < things.length; steps++)
        parent = parent.storedParents.get(link)!
      return parent === thing
    }),
  )
}

/**
 * A stated limit: a delete does not wait for the cascade to an unloaded row of another delete from its own table, nor
 * for that of a parent.
 */
function needsLaterCascade({ scenario: { things }, refs }: Player, { obstacle }: Violation): boolean {
  const unloaded = things.find((thing) => thing.name === obstacle?.row.name && !refs.has(thing))
  if (unloaded?.goes !== 'database') return false
  const rootsOf = (start: Thing[], isFollowed: (thing: Thing, link: ForeignKey) => boolean) => {
    const above = new Set(start)
    for (const thing of above)
      for (const [link, parent] of thing.parents)
        if (parent?.goes && isFollowed(thing, link)) above.add(parent)
    return [...above].filter(({ goes }) => goes === 'session').map(({ table }) => table)
  }
  const refused = [...unloaded.parents.values()].filter((parent) => parent?.table === obstacle!.parent)
  const cascading = rootsOf(
    [unloaded],
    ({ goes }, { onDelete }) => goes === 'database' && onDelete === 'cascade',
  )
  return rootsOf(refused as Thing[], () => true).some((table) => cascading.includes(table))
}

/**
 * A stated limit: a cascade that leads back to the table where it began may meet a row that is yet to be deleted, or
 * come too late to take one that refuses the delete.
 */
function cascadesInRing({ things }: Scenario, { obstacle }: Violation): boolean {
  const row = things.find(({ name }) => name === obstacle?.row.name)
  if (row?.goes === undefined) return false
  const above = new Set([row])
  for (const { storedParents } of above)
    for (const [{ onDelete }, parent] of storedParents)
      if (parent && onDelete === 'cascade') above.add(parent)
  const refusesOwnCascade = [...row.storedParents].some(
    ([{ onDelete }, parent]) =>
      onDelete !== 'cascade' && parent?.table === row.table && parent !== row && above.has(parent),
  )
  return row.table === obstacle!.cascadeFrom || (row.goes === 'database' && refusesOwnCascade)
}

/** A stated limit: an upsert is written in one go, and no row can refer to it before it has found its own. */
function waitsForUpsert({ upserts, refs }: Player, { message }: Violation): boolean {
  return [...upserts.keys()].some((thing) => message.includes(`waits for insert ${refs.get(thing)} (`))
}

async function check(
  random: Random,
  postgres: Awaited<ReturnType<typeof openPostgres>> | undefined,
): Promise<void> {
  const scenario = withKinds(random, randomScenario(random, randomLayout(random)))
  const { layout, before, after, isSelfDefeating } = scenario
  const player = new Player(scenario, randomUpserts(random, scenario))
  player.load(random)
  const actions = player.actions()
  const names = new Map(
    [...player.refs].flatMap(([{ name, stored }, ref]) => (stored ? [] : [[ref, name] as const])),
  )
  const database = new Interpreter(layout, before)
  const server = random.chance(ON_POSTGRES) ? postgres : undefined
  let plan: Plan | undefined
  let results: unknown
  try {
    await server?.checkStatements(scenario, random)
    let refusal: Violation | undefined
    try {
      plan = player.plan(actions)
      refusal = violationOf(() => (results = runPlan(database, plan!, names)))
    } catch (error) {
      if (!(error instanceof VarveError)) throw error
      // The reducer has refused a new object whose key is not free.
      if (error.code === 'identity-conflict') return
      // A stated limit: what cannot be done without the row that an upsert may find.
      if (error.code === 'not-persisted' && error.message.includes('is upserted')) return
      if (error.code === 'dependency-cycle') checkAdvice(scenario, error)
      refusal = error
    }
    if (refusal === undefined) {
      if (!isSelfDefeating)
        assert.deepEqual(described(database.rows.values(), layout), after && described(after, layout))
      checkSession(player, database, results)
      if (!isSelfDefeating) checkTouches(scenario, database, [...player.upserts.keys()])
      checkCounters(scenario, database, player)
      await server?.checkFlush(scenario, player.session, database).catch((error: unknown) => {
        // A server takes the rows of a set in an order of its own. What it refuses must be refused here in some order.
        for (let tries = 0; tries < 100 && (error as VarveError).code === 'foreign-key-violation'; tries++)
          refusal ??= violationOf(() =>
            runPlan(new Interpreter(layout, before), plan!, names, (rows) => random.shuffled(rows)),
          )
        if (refusal === undefined) throw error
      })
    }
    if (refusal !== undefined && after !== undefined && !isSelfDefeating) {
      if (
        refusal instanceof EarlyCheck ||
        deletesUnloadedRing(scenario, plan) ||
        cascadesInRing(scenario, refusal) ||
        needsLaterCascade(player, refusal) ||
        waitsForUpsert(player, refusal)
      )
        return
      const order = findOrder(scenario)
      assert.ok(order === undefined, `${refusal.message}\nbut this order works: ${order}`)
    }
  } catch (error) {
    throw new Error(`${(error as Error).message}\n${story(scenario, player, plan)}`, { cause: error })
  }
}

export const law: Law = {
  name: 'order',
  quickCases: 3000,
  async open(servers) {
    const postgres = await openPostgres(servers.postgres)
    const { kysely, statements } = await emptyDatabase('postgres', { serverUrl: servers.postgres })
    return {
      check(random) {
        statements.length = 0
        if (random.seed % (1 / OF_LISTS) === 0) return checkLists(random)
        if (random.seed % (1 / OF_SOFT_DELETES) === 1) return checkSoftDeletes(random, kysely)
        return check(random, postgres)
      },
      async close() {
        await Promise.all([postgres.close(), kysely.destroy()])
      },
    }
  },
}
