// Runs the steps of a plan, each on the database of its entity.
import type { Plan, PlanStep } from 'varve'
import type { FlushResults, Stored } from '#core'
import type { Job, Writer } from '../sql/dialect.js'
import { runJob } from '../sql/jobs.js'
import { checkReplacement } from '../sql/replacement.js'
import type { Connection, ConnectionFor } from './connection.js'
import { localise } from './localise.js'
import { GeneratedValues, resolveStep } from './resolve.js'
import type { Routes } from './routes.js'

const MOST_HINTS = 10_000

/** By Kysely's adapter, which an instance shares with its transactions and with no other database. */
const hintsByDatabase = new WeakMap<object, Map<string, boolean>>()

function hintsOf({ source }: Connection): Map<string, boolean> {
  const { adapter } = source.getExecutor()
  let hints = hintsByDatabase.get(adapter)
  if (hints === undefined || hints.size > MOST_HINTS) hintsByDatabase.set(adapter, (hints = new Map()))
  return hints
}

export async function writePlan(
  { steps }: Plan,
  routes: Routes,
  connectionFor: ConnectionFor,
): Promise<FlushResults> {
  const writers = new Map<Connection, Writer>()
  const write = async (entity: string, jobOf: (writer: Writer) => Job): Promise<Stored[][]> => {
    const connection = await connectionFor(entity)
    let writer = writers.get(connection)
    if (writer === undefined) {
      const { scope, source } = connection
      const holds = (name: string): boolean => routes.databaseOf(name) === source
      const share = { steps: steps.filter((step) => holds(step.entity)), holds, hints: hintsOf(connection) }
      writers.set(connection, (writer = scope.dialect.writer(share, scope)))
      await connection.startWriting()
      await writer.prepare((statement) => connection.run(statement, entity))
    }
    return runJob(jobOf(writer), (statement) => connection.run(statement, entity))
  }
  const generated = new GeneratedValues()
  const results: Stored[][][] = []
  try {
    for (const planned of steps) {
      const resolved = generated.isEmpty ? planned : resolveStep(planned, generated.resolve)
      const step =
        routes.databases.length === 1
          ? resolved
          : await localise(resolved, routes, (set) => write(set.entity, (writer) => writer.keysOf(set)))
      const connection = await connectionFor(planned.entity)
      const { scope } = connection
      await checkReplacement(resolved, scope, (statement) => connection.run(statement, planned.entity))
      const rows = step === undefined ? [] : await write(step.entity, (writer) => writer.job(step))
      const isNamedLater = (later: PlanStep): boolean =>
        later.entity === planned.entity && later.kind !== 'insert'
      if (
        planned.kind === 'insert' &&
        (scope.entity(planned.entity).sides.length > 0 || steps.slice(results.length).some(isNamedLater))
      )
        generated.remember(planned, rows)
      results.push(rows)
    }
  } catch (error) {
    // A hint that was out of date may be the cause.
    for (const connection of writers.keys()) hintsOf(connection).clear()
    throw error
  }
  return results
}
