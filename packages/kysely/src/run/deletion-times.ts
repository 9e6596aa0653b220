// A plan only numbers its soft deletes. Here each gets a time: the first from now on that every column holds exactly,
// and that no row has which lies next above or below the rows that it takes.
import { type Plan, type PlanStep, VarveError } from 'varve'
import { describeKey, type Entity, type KeyValues, type Model, namesOf } from '#core'
import { type Neighbours, selectClock, selectLaterTimes, selectTimes } from '../sql/deletion-times.js'
import { runAll } from '../sql/jobs.js'
import type { Where } from '../sql/row-filter.js'
import { itemName } from '../sql/scope.js'
import { entitiesOf } from '../sql/sets.js'
import type { ConnectionFor } from './connection.js'
import { Taken, timeIn, type Values } from './deleted-rows.js'
import type { Routes } from './routes.js'

const MOST_DIGITS = 6

/** Undefined for a time that is no day of the calendar, such as infinity. */
function microsecondsOf(stored: string): bigint | undefined {
  const [, seconds, fraction = ''] = /^(\d{4}-\d\d-\d\dT[\d:]{8})(?:\.(\d+))?Z?$/.exec(stored) ?? []
  return seconds === undefined
    ? undefined
    : BigInt(Date.parse(`${seconds}Z`)) * 1000n + BigInt(fraction.padEnd(MOST_DIGITS, '0'))
}

/** In stored form. */
function textOf(microseconds: bigint, { softDelete }: Entity): string {
  const seconds = new Date(Number(microseconds / 1000n)).toISOString().slice(0, 19)
  const fraction = String(microseconds % 1_000_000n).padStart(MOST_DIGITS, '0')
  return softDelete!.codec.revive(
    `${seconds}.${fraction}${softDelete!.type.kind === 'timestamptz' ? 'Z' : ''}`,
  ) as string
}

class Clock {
  constructor(
    private readonly routes: Routes,
    private readonly connectionFor: ConnectionFor,
    /** What the plan's steps ask of their rows, which is that they are in the session's scope. */
    private readonly limits: Where,
  ) {}

  #whereFor({ scope }: Entity): Where {
    return Object.fromEntries(Object.entries(this.limits).filter(([name]) => namesOf(scope).includes(name)))
  }

  /** The present in the coarsest unit that one of the columns has, and that unit, in microseconds. */
  async read(entities: readonly Entity[]): Promise<{ now: bigint; unit: bigint }> {
    let [now, digits] = [undefined as bigint | undefined, MOST_DIGITS]
    for (const database of new Set(entities.map(({ name }) => this.routes.databaseOf(name)))) {
      const own = entities.filter(({ name }) => this.routes.databaseOf(name) === database)
      const columns = own.map(({ softDelete }) => softDelete!)
      const connection = await this.connectionFor(own[0]!.name)
      const [row] = (await connection.run(selectClock(columns, connection.scope), own[0]!.name)).rows
      now ??= microsecondsOf(connection.scope.rowDecoder([columns[0]!])(row!)[0] as string)
      digits = Math.min(
        digits,
        ...columns.map((_, at) => Number(String(row![itemName(at + 1)] ?? MOST_DIGITS))),
      )
    }
    const unit = 10n ** BigInt(MOST_DIGITS - digits)
    return { now: now! - (now! % unit), unit }
  }

  /** A second delete of a row would part it from the rows that the first one took. */
  async checkLive(entity: Entity, keys: readonly KeyValues[]): Promise<void> {
    const connection = await this.connectionFor(entity.name)
    const decode = connection.scope.rowDecoder([...entity.key, entity.softDelete!])
    for (const statement of selectTimes(entity, keys, this.#whereFor(entity), connection.scope)) {
      const { rows } = await connection.run(statement, entity.name)
      const key = rows
        .map(decode)
        .find((row) => row.at(-1) !== null)
        ?.slice(0, -1)
      if (key === undefined) continue
      const message = `${describeKey(entity.name, key)} was deleted by something else since it was read. Roll back, and read it again.`
      throw new VarveError('stale-data', message, { entity: entity.name, key })
    }
  }

  async laterTimes(neighbours: Neighbours, now: bigint): Promise<(bigint | undefined)[]> {
    const { entity: target, set } = neighbours
    const connection = await this.connectionFor(target.name)
    const between = 'above' in neighbours ? neighbours.above.map((relation) => relation.target.name) : []
    const isNear =
      set &&
      [...entitiesOf(set), ...between].every((name) => this.routes.databaseOf(name) === connection.source)
    const statements = selectLaterTimes(
      isNear ? neighbours : { entity: target },
      this.#whereFor(target),
      textOf(now, target),
      connection.scope,
    )
    const results = await runAll(statements, connection.runnerFor(target.name))
    const times = results.flatMap(({ rows }) =>
      rows.flatMap(connection.scope.rowDecoder([target.softDelete!])),
    )
    return times.map((time) => (time === null ? undefined : microsecondsOf(time as string)))
  }
}

/** The plan with a time in the place of each numbered delete. */
export async function withDeletionTimes(
  plan: Plan,
  model: Model,
  routes: Routes,
  connectionFor: ConnectionFor,
): Promise<Plan> {
  // The two types have different clocks, and no cascade leads from one to the other.
  for (const kind of ['timestamp', 'timestamptz'])
    plan = await withTimesOf(new Taken(plan, model, kind), plan, model, routes, connectionFor)
  return plan
}

async function withTimesOf(
  taken: Taken,
  plan: Plan,
  model: Model,
  routes: Routes,
  connectionFor: ConnectionFor,
): Promise<Plan> {
  if (taken.numbers.size === 0) return plan
  const limits = plan.steps.flatMap((step) => Object.entries(('where' in step && step.where) || {}))
  const clock = new Clock(routes, connectionFor, Object.fromEntries(limits))
  const { now, unit } = await clock.read([...taken.entities])
  const named = [...taken.named].sort(([a], [b]) => a.index - b.index)
  for (const [entity, { live }] of named) if (live.length > 0) await clock.checkLive(entity, live)
  const used = new Set<bigint | undefined>()
  for (const neighbours of taken.neighbours())
    for (const time of await clock.laterTimes(neighbours, now)) used.add(time)

  const times = new Map<number, bigint>()
  let next = now
  for (const number of [...taken.numbers].sort((a, b) => a - b)) {
    while (used.has(next)) next += unit
    times.set(number, next)
    next += unit
  }
  const steps = plan.steps.map((step) => {
    const entity = model.entityNamed(step.entity)
    if (!taken.entities.has(entity)) return step
    const texts = new Map([...times].map(([number, time]) => [number, textOf(time, entity)]))
    const timed = <T extends object>(holder: T): T => {
      const { values = {} } = holder as { values?: Values }
      const time = timeIn(values, entity, model)
      return time === undefined
        ? holder
        : { ...holder, values: { ...values, [entity.softDelete!.name]: texts.get(time.deletion)! } }
    }
    return ('rows' in step ? { ...step, rows: step.rows.map(timed) } : timed(step)) as PlanStep
  })
  return { ...plan, steps }
}
