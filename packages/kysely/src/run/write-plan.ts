// Runs the steps of a plan, each on the database of its entity. On a pipeline a step leaves without waiting for those
// before it, unless it needs a key that one of them generates, or one of them may have more to run.
import type { Plan, PlanStep } from 'varve'
import type { ChildSet, FlushResults, StepOf, Stored } from '#core'
import { type Check, wantsLock } from '../sql/checks.js'
import type { Job, Statement, Writer } from '../sql/dialect.js'
import { command, runJob } from '../sql/jobs.js'
import { checkReplacement } from '../sql/replacement.js'
import type { BackendOptions } from './backend.js'
import type { Connection, ConnectionFor } from './connection.js'
import { hasCode, isAnswer, sqlStateOf } from './errors.js'
import { localise, seenFrom } from './localise.js'
import { GeneratedValues } from './resolve.js'
import type { Routes } from './routes.js'
import { Checks } from './run-checks.js'
import { SentJobs } from './sent-jobs.js'

const MOST_HINTS = 10_000
const CHECKPOINT = 'varve_catalog'
/** SQL has no way to raise an error, so a check casts its message to a number. */
const INVALID_TEXT = '22P02'

/** By Kysely's adapter, which an instance shares with its transactions and with no other database. */
const hintsByDatabase = new WeakMap<object, Map<string, unknown>>()

function hintsOf({ source }: Connection): Map<string, unknown> {
  const { adapter } = source.getExecutor()
  let hints = hintsByDatabase.get(adapter)
  if (hints === undefined || hints.size > MOST_HINTS) hintsByDatabase.set(adapter, (hints = new Map()))
  return hints
}

export async function writePlan(
  plan: Plan,
  routes: Routes,
  connectionFor: ConnectionFor,
  onStep: BackendOptions['onStep'],
): Promise<FlushResults> {
  const first = new PlanWriter(plan, routes, connectionFor, true)
  try {
    return await first.write(onStep)
  } catch (error) {
    if (!(await first.undoWrongAssumption())) throw error
    return new PlanWriter(plan, routes, connectionFor, false).write(onStep)
  }
}

/** One attempt at a plan. */
class PlanWriter {
  readonly #writers = new Map<Connection, Writer>()
  readonly #generated = new GeneratedValues()
  readonly #sent = new SentJobs()
  /** The check that the catalog is as the writer has assumed. No step runs unless it passes. */
  #assumption: { readonly connection: Connection; readonly isWrong: Promise<boolean> } | undefined

  constructor(
    private readonly plan: Plan,
    private readonly routes: Routes,
    private readonly connectionFor: ConnectionFor,
    private readonly mayAssume: boolean,
  ) {}

  async write(onStep: BackendOptions['onStep']): Promise<FlushResults> {
    const { steps, checks: planned } = this.plan
    const checks = planned && this.#checks(planned)
    const results = steps.map((): Stored[][] => [])
    try {
      for (const [at, step] of steps.entries()) {
        const connection = await this.connectionFor(step.entity)
        const isNamedLater = (later: PlanStep): boolean =>
          later.entity === step.entity && later.kind !== 'insert'
        const isReferredTo =
          (step.kind === 'insert' || step.kind === 'upsert') &&
          step.returning.length > 0 &&
          (connection.scope.entity(step.entity).sides.length > 0 || steps.slice(at).some(isNamedLater))
        const writer = this.#isPipelined(connection)
          ? await this.#writerFor(connection, step.entity)
          : undefined
        if (checks !== undefined) await checks.before(at)
        const parts = writer?.partsOf?.(step) ?? [step]
        const onDone = onStep?.(step, at)
        for (const part of parts) {
          await this.#send(part, connection, (rows) => {
            if (isReferredTo) this.#generated.remember(part as StepOf<'insert' | 'upsert'>, rows)
            results[at] = results[at]!.length === 0 ? rows : results[at]!.concat(rows)
            if (part === parts.at(-1)) onDone?.()
          })
          this.#generated.isExpected ||= isReferredTo
        }
      }
      if (checks !== undefined) await checks.afterAll()
      await this.#sent.finishAll()
    } catch (thrown) {
      const error = await this.#sent.firstError(thrown)
      await this.#forgetHints(error)
      throw error
    }
    return results
  }

  #checks(checks: readonly Check[]): Checks {
    return new Checks(checks, {
      connectionFor: this.connectionFor,
      writerFor: (connection, entity) => this.#writerFor(connection, entity),
      seenFrom: (entity, set) => seenFrom(entity, set, this.routes, this.#keysOf),
      send: async (job, connection, entity) => {
        const run = connection.runnerFor(entity)
        if (!this.#isPipelined(connection)) return void (await runJob(job, run))
        this.#sent.add(job, run, () => undefined)
        if (job.isComplete !== true) await this.#sent.finishAll()
      },
    })
  }

  readonly #keysOf = (set: ChildSet): Promise<Stored[][]> =>
    this.#run(set.entity, (writer) => writer.keysOf(set))

  /** Between databases, nothing would stop the later steps after an error. */
  #isPipelined(connection: Connection): boolean {
    return connection.isPipelined && this.routes.databases.length === 1
  }

  async #send(planned: PlanStep, connection: Connection, take: (rows: Stored[][]) => void): Promise<void> {
    let resolved: PlanStep | undefined
    while ((resolved = this.#generated.resolve(planned)) === undefined) await this.#sent.finishNext()
    const step =
      this.routes.databases.length === 1 ? resolved : await localise(resolved, this.routes, this.#keysOf)
    const run = connection.runnerFor(planned.entity)
    await checkReplacement(resolved, connection.scope, run)
    if (step === undefined) return take([])
    if (!this.#isPipelined(connection))
      return take(await this.#run(step.entity, (writer) => writer.job(step)))
    const job = this.#writers.get(connection)!.job(step)
    this.#sent.add(job, run, take)
    if (job.isComplete !== true) await this.#sent.finishAll()
  }

  async #run(entity: string, jobOf: (writer: Writer) => Job): Promise<Stored[][]> {
    const connection = await this.connectionFor(entity)
    return runJob(jobOf(await this.#writerFor(connection, entity)), connection.runnerFor(entity))
  }

  async #writerFor(connection: Connection, entity: string): Promise<Writer> {
    const known = this.#writers.get(connection)
    if (known !== undefined) return known
    const { scope, source } = connection
    const holds = (name: string): boolean => this.routes.databaseOf(name) === source
    const steps = this.plan.steps.filter((step) => holds(step.entity))
    const locked = (this.plan.checks ?? []).flatMap((check) =>
      holds(check.entity) && wantsLock(check, scope) ? scope.entity(check.entity) : [],
    )
    const isPipelined = this.#isPipelined(connection)
    const writer = scope.dialect.writer(
      { steps, locked, holds, hints: hintsOf(connection), isPipelined },
      scope,
    )
    this.#writers.set(connection, writer)
    await connection.startWriting()
    const check = isPipelined && this.mayAssume ? writer.assume?.() : undefined
    if (check === undefined) await writer.prepare(connection.runnerFor(entity))
    else this.#sendCheck(check, connection)
    return writer
  }

  /** Its savepoint holds no write, so it costs the server no transaction id. */
  #sendCheck(check: Statement, connection: Connection): void {
    const sent = [command(`savepoint ${CHECKPOINT}`), check, command(`release savepoint ${CHECKPOINT}`)].map(
      (statement) => connection.run(statement),
    )
    const isWrong = Promise.allSettled(sent).then(
      ([before, during]) =>
        before!.status === 'fulfilled' && during!.status === 'rejected' && isFailedCheck(during!.reason),
    )
    this.#assumption = { connection, isWrong }
    this.#sent.addRunning(Promise.all(sent))
  }

  /** Call after a failure. If this returns true nothing was written, and the transaction can go on. */
  async undoWrongAssumption(): Promise<boolean> {
    if (!(await this.#assumption?.isWrong)) return false
    await this.#assumption!.connection.rollbackTo(CHECKPOINT)
    return true
  }

  /** A hint that was out of date may have led to a statement that the table does not take. */
  async #forgetHints(error: unknown): Promise<void> {
    if (await this.#assumption?.isWrong) return
    for (const connection of this.#writers.keys())
      if (!this.#isPipelined(connection) || hasCode(error, 'database-error')) hintsOf(connection).clear()
  }
}

function isFailedCheck(error: unknown): boolean {
  return isAnswer(error) && sqlStateOf(error.cause) === INVALID_TEXT
}
