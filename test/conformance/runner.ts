import { connect, type Database } from 'varve/kysely'
import { emptyDatabase, type Engine } from '../support/engines.js'
import type { Case, CaseFile, Observation } from './format.js'
import { Player } from './player.js'
import { schemaOf } from './schema.js'
import { createCaseTables, fillTables } from './tables.js'

/** One spelling for observations that differ only in order. */
function spell({ events = [], states = {}, value, rows, error }: Observation): string {
  const sorted = <T>(items: readonly T[]): T[] =>
    items.toSorted((a, b) => (JSON.stringify(a) < JSON.stringify(b) ? -1 : 1))
  return JSON.stringify({
    events: sorted(events),
    states: Object.fromEntries(sorted(Object.entries(states))),
    value: Array.isArray(value) ? sorted(value) : value,
    rows:
      rows && Object.fromEntries(sorted(Object.entries(rows)).map(([table, list]) => [table, sorted(list)])),
    error,
  })
}

async function firstFailure(player: Player, { name, steps }: Case): Promise<string | undefined> {
  for (const [index, step] of steps.entries()) {
    const { expect = {}, ...said } = step
    const [expected, seen] = [spell(expect), spell(await player.play(step))]
    if (expected !== seen)
      return `${name}, step ${index + 1}: ${JSON.stringify(said)}\n  expected ${expected}\n  seen     ${seen}`
  }
  return undefined
}

/** Runs a file's cases on a new database. Returns a report for each case that failed. */
export async function runCaseFile(
  file: CaseFile,
  engine: Engine,
  serverUrl: string | undefined,
): Promise<string[]> {
  const schema = schemaOf(file.mapping)
  const { kysely } = await emptyDatabase(engine, { serverUrl })
  const failures: string[] = []
  try {
    await createCaseTables(kysely, engine, file)
    for (const each of file.cases) {
      const player = new Player(connect(kysely) as Database, schema, file.mapping)
      const failure = await fillTables(kysely, engine, file.mapping, each)
        .then(() => firstFailure(player, each))
        .finally(() => player.close())
        .catch((error: unknown) => `${each.name}: ${String(error)}`)
      if (failure !== undefined) failures.push(failure)
    }
  } finally {
    await kysely.destroy()
  }
  return failures
}
