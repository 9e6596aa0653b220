// Says each step of a case through the public API, and reports what was seen. It decides nothing.
import { sql } from 'kysely'
import { createActions, createSession, ref, type Schema, VarveError } from 'varve'
import type { Database } from 'varve/kysely'
import type { Mapping, Observation, Step } from './format.js'
import { readTables } from './tables.js'

const ERRORS: Record<string, string> = {
  'not-persisted': 'notPersisted',
  'was-deleted': 'wasDeleted',
  'not-in-session': 'notInSession',
  'single-parent': 'singleParent',
  'not-null-violation': 'integrity',
  'foreign-key-violation': 'integrity',
}

/* eslint-disable @typescript-eslint/no-explicit-any -- the schema is known only at run time */
export class Player {
  readonly #store: any
  readonly #actions: any
  /** Refs by names such as `Book:3`. */
  readonly #watched = new Map<string, string>()
  readonly #states = new Map<string, string>()
  #events: { type: string; ref: string }[] = []

  constructor(
    db: Database,
    schema: Schema,
    private readonly mapping: Mapping,
  ) {
    this.#actions = createActions(schema)
    this.#store = db.open(createSession(schema, { autoflush: false }))
    this.#store.on('action', ({ events }: any) => this.#events.push(...events))
  }

  async close(): Promise<void> {
    await this.#store.close()
  }

  async play(step: Step): Promise<Observation> {
    const seen: Observation = {}
    this.#events = []
    try {
      const value = await this.#perform(step)
      if (step.do === 'read') seen.value = value
    } catch (error) {
      seen.error = (error instanceof VarveError && ERRORS[error.code]) || String(error)
    }
    const session = this.#store.getState()
    const names = new Map([...this.#watched].map(([name, watched]) => [watched, name]))
    seen.events = this.#events
      .filter(
        ({ type, ref }) =>
          names.has(ref) && type !== 'created' && (type !== 'loadedAsPersistent' || step.do === 'get'),
      )
      .map(({ type, ref }) => `${names.get(ref)} ${type}`)
    seen.states = {}
    for (const [name, watched] of this.#watched) {
      const state = session.stateOf(watched)
      if (this.#states.get(name) !== state) this.#states.set(name, (seen.states[name] = state))
    }
    if (step.expect?.rows !== undefined && seen.error === undefined) {
      seen.rows = await this.#store.execute((kysely: any) => readTables(kysely, this.mapping))
    }
    return seen
  }

  async #perform(step: Step): Promise<unknown> {
    const [store, actions] = [this.#store, this.#actions]
    const [entity = '', id] = step.object?.split(':') ?? []
    const object = this.#watched.get(step.object!)
    const watch = (handle: unknown): unknown =>
      this.#watched.set(step.object!, store.getState().refOf(handle))
    const relationOf = (name: string) => this.mapping.entities[entity]!.relations[name]
    switch (step.do) {
      case 'create':
      case 'merge': {
        const result = ref(entity)
        await store.dispatch(
          step.do === 'merge'
            ? actions.merge(result, step.data)
            : actions.create(result, { id: Number(id), ...step.values }),
        )
        return watch(result)
      }
      case 'get': {
        const found = await store.get(entity, Number(id))
        return found && watch(found)
      }
      case 'set':
        return store.dispatch(actions.update(object, step.values))
      case 'load':
        return store.load(object, { [step.relation!]: true })
      case 'link':
      case 'unlink': {
        // A foreign key can be set without its old target, unless that may become an orphan.
        const { kind, singleParent } = relationOf(step.relation!)!
        if (store.getState().stateOf(object) === 'persistent' && (kind !== 'manyToOne' || singleParent))
          await store.load(object, { [step.relation!]: true })
        const target = step.target === undefined ? [] : [this.#watched.get(step.target)]
        return store.dispatch(actions[step.do](object, step.relation, ...target))
      }
      case 'read': {
        const relation = relationOf(step.attribute!)
        const value =
          (await store.load(object, relation && { [step.attribute!]: true }))[step.attribute!] ?? null
        const nameOf = (related: { id: number }): string => `${relation!.target}:${related.id}`
        return relation === undefined || value === null
          ? value
          : Array.isArray(value)
            ? value.map(nameOf)
            : nameOf(value)
      }
      case 'sql':
        return store.execute((kysely: any) => sql.raw(step.text!).execute(kysely))
      case 'refresh':
        return store.refresh(object)
      case 'add':
      case 'delete':
      case 'expunge':
      case 'expire':
      case 'makeTransient':
        return store.dispatch(actions[step.do](object))
      case 'flush':
      case 'savepoint':
      case 'releaseSavepoint':
      case 'rollbackSavepoint':
      case 'commit':
      case 'rollback':
      case 'close':
        return store[step.do]()
      default:
        throw new Error(`There is no step '${step.do}'.`)
    }
  }
}
