// OpenTelemetry spans. They hold names from the schema, counts and error codes, and never a message, which may quote a key.
import type { Kysely } from 'kysely'
import { type Plan, type PlanStep, VarveError } from 'varve'
import { type FlushResults, kindOf, type RowBatch } from '#core'
import type { AnyTables } from '../sql/query.js'
import type { Backend, BackendOptions, Selection, Source } from './backend.js'

type Attributes = Record<string, string | number | boolean | string[] | undefined>

interface Span {
  setAttributes(attributes: Attributes): unknown
  setStatus(status: { code: number }): unknown
  end(): void
}

interface Tracer {
  startSpan(name: string, options: { attributes: Attributes }, context: unknown): Span
}

/** The part of the module `@opentelemetry/api` that is used. */
export interface OpenTelemetryApi {
  readonly trace: {
    getTracer(name: string): Tracer
    setSpan(context: unknown, span: unknown): unknown
  }
  readonly context: {
    active(): unknown
    with<T>(context: unknown, work: () => T): T
  }
}

/** `SpanStatusCode.ERROR` */
const ERROR = 2

/** A span processor that throws must not change the outcome of a transaction. */
function quietly<T>(work: () => T): T | undefined {
  try {
    return work()
  } catch {
    return undefined
  }
}

function typeOf(error: unknown): string {
  if (error instanceof VarveError) return error.code
  return error instanceof Error ? error.constructor.name : '_OTHER'
}

/** A span, with the context in which its children start. */
export class Operation {
  readonly #span: Span | undefined
  readonly #context: unknown
  /** Set as it ends, since an attribute cannot be taken back. */
  lastAttributes: Attributes = {}

  constructor(
    private readonly api: OpenTelemetryApi,
    name: string,
    attributes: Attributes = {},
    parent = api.context.active(),
  ) {
    this.#span = quietly(() => api.trace.getTracer('varve').startSpan(name, { attributes }, parent))
    this.#context = this.#span === undefined ? parent : api.trace.setSpan(parent, this.#span)
  }

  child(name: string, attributes?: Attributes): Operation {
    return new Operation(this.api, name, attributes, this.#context)
  }

  set(attributes: Attributes): void {
    this.#span?.setAttributes(attributes)
  }

  fail(error: unknown): void {
    this.set({ 'error.type': typeOf(error) })
    this.#span?.setStatus({ code: ERROR })
  }

  end(): void {
    this.set(this.lastAttributes)
    quietly(() => this.#span?.end())
  }

  /** The span is active during the work, and ends with it. */
  async run<T>(work: () => Promise<T>, describe?: (result: T) => Attributes): Promise<T> {
    try {
      const result = await this.api.context.with(this.#context, work)
      if (describe !== undefined) this.set(describe(result))
      return result
    } catch (error) {
      this.fail(error)
      throw error
    } finally {
      this.end()
    }
  }
}

export class Tracing {
  constructor(private readonly api: OpenTelemetryApi) {
    const { trace, context } = Object(api) as Partial<OpenTelemetryApi>
    const calls = [trace?.getTracer, trace?.setSpan, context?.active, context?.with]
    if (calls.every((call) => typeof call === 'function')) return
    throw new VarveError(
      'invalid-option',
      `openTelemetry takes the module of the API, not ${kindOf(api)}. Write import * as openTelemetry from '@opentelemetry/api'.`,
    )
  }

  startTransaction(): Operation {
    return new Operation(this.api, 'varve.transaction')
  }

  /** Each transaction has a span from its first statement to its end, unless it is a part of `call`. */
  watch(source: Source, call: Operation | undefined): Source {
    return { ...source, open: (options) => new TracedBackend(source, options, call ?? this) }
  }
}

function describeRows(batches: readonly RowBatch[]): Attributes {
  return {
    'varve.entities': [...new Set(batches.map(({ entity }) => entity))],
    'varve.rows': batches.reduce((sum, { rows }) => sum + rows.length, 0),
  }
}

/** A step over rows that were never loaded has no count. */
function rowsOf(step: PlanStep): number | undefined {
  return 'rows' in step ? step.rows.length : undefined
}

class TracedBackend implements Backend {
  readonly #backend: Backend
  readonly #transaction: Operation
  /** The span of the transaction, if it is ours to end. */
  readonly #own: Operation | undefined
  #flush: Operation | undefined
  /** Those that have started and not ended, by their place in the plan. */
  readonly #steps = new Map<number, Operation>()
  /** The last one that no rollback to a savepoint has undone. */
  #failure: { readonly error: unknown } | undefined
  #isOver = false

  constructor(source: Source, options: BackendOptions, parent: Operation | Tracing) {
    this.#backend = source.open({
      ...options,
      onStep: (step, at) => this.#startStep(step, at),
      onReplica: (at) => (this.#transaction.lastAttributes = { 'varve.replica': at }),
    })
    this.#transaction = parent instanceof Operation ? parent : (this.#own = parent.startTransaction())
    // An earlier attempt may have run on a replica.
    this.#transaction.lastAttributes = {}
    this.#transaction.set({
      'varve.isolation': options.isolation,
      'varve.read_only': options.readOnly,
    })
  }

  async #run<T>(
    operation: Operation,
    work: () => Promise<T>,
    describe?: (result: T) => Attributes,
  ): Promise<T> {
    try {
      return await operation.run(work, describe)
    } catch (error) {
      this.#failure = { error }
      throw error
    }
  }

  fetch(...given: Parameters<Backend['fetch']>): Promise<RowBatch[]> {
    const load = this.#transaction.child('varve.load')
    return this.#run(load, () => this.#backend.fetch(...given), describeRows)
  }

  select(...given: Parameters<Backend['select']>): Promise<Selection> {
    const load = this.#transaction.child('varve.load', { 'varve.entities': [given[0].entity.name] })
    return this.#run(
      load,
      () => this.#backend.select(...given),
      ({ batch }) => describeRows([batch]),
    )
  }

  write(plan: Plan): Promise<FlushResults> {
    this.#flush = this.#transaction.child('varve.flush', {
      'varve.entities': [...new Set(plan.steps.map(({ entity }) => entity))],
      'varve.rows': plan.steps.reduce((sum, step) => sum + (rowsOf(step) ?? 0), 0),
    })
    return this.#run(this.#flush, async () => {
      try {
        return await this.#backend.write(plan)
      } catch (error) {
        // Steps end in order, so the first that is left has failed. On a pipeline the others were sent behind it.
        const [failed] = this.#steps.values()
        failed?.fail(error)
        throw error
      } finally {
        for (const step of this.#steps.values()) step.end()
        this.#steps.clear()
      }
    })
  }

  /** A step that is sent again, since the catalog was not as assumed, keeps its span. */
  #startStep(step: PlanStep, at: number): () => void {
    const attributes = { 'varve.entities': [step.entity], 'varve.rows': rowsOf(step) }
    const operation = this.#steps.get(at) ?? this.#flush!.child(`varve.${step.kind}`, attributes)
    this.#steps.set(at, operation)
    return () => {
      this.#steps.delete(at)
      operation.end()
    }
  }

  execute<T>(entity: string | undefined, work: (kysely: Kysely<AnyTables>) => Promise<T>): Promise<T> {
    return this.#run(this.#transaction.child('varve.execute'), () => this.#backend.execute(entity, work))
  }

  savepoint(): Promise<void> {
    return this.#backend.savepoint()
  }

  releaseSavepoint(): Promise<void> {
    return this.#backend.releaseSavepoint()
  }

  async rollbackSavepoint(): Promise<void> {
    await this.#backend.rollbackSavepoint()
    this.#failure = undefined
  }

  prepare(): Promise<void> {
    return this.#run(this.#transaction.child('varve.prepare'), () => this.#backend.prepare())
  }

  async commit(): Promise<void> {
    this.#failure = undefined
    await this.#end('varve.commit', () => this.#backend.commit())
  }

  rollback(): Promise<void> {
    // It follows a commit that has failed, too.
    if (this.#isOver) return this.#backend.rollback()
    return this.#end('varve.rollback', () => this.#backend.rollback())
  }

  async #end(name: string, work: () => Promise<void>): Promise<void> {
    this.#isOver = true
    try {
      await this.#run(this.#transaction.child(name), work)
    } finally {
      if (this.#failure !== undefined) this.#own?.fail(this.#failure.error)
      this.#own?.end()
    }
  }
}
