import {
  createActions,
  createSession,
  type EntityName,
  type Handle,
  type Include,
  type Key,
  type Plan,
  type Schema,
  type SessionOptions,
} from 'varve'
import { testDatabase } from '../../../test/support/database.js'

export const EVENTS = [
  'transientToPending',
  'pendingToPersistent',
  'pendingToTransient',
  'loadedAsPersistent',
  'persistentToTransient',
  'persistentToDeleted',
  'deletedToPersistent',
  'deletedToDetached',
  'persistentToDetached',
  'detachedToPersistent',
] as const

/** A store on a new PostgreSQL database, which has the schema's tables and has run `setUp`. */
export async function openOn<S extends Schema>(schema: S, setUp = '', options?: SessionOptions) {
  const database = await testDatabase(schema)
  if (setUp !== '') await database.query(setUp)
  const store = database.db.open(createSession(schema, options))
  return {
    ...database,
    store,
    actions: createActions(schema),
    /** The ref of a row that must exist. */
    async get<E extends EntityName<S>>(entity: E, key: Key<S, E>, include: Include<S, E> = {}) {
      const object = await store.get(entity, key, { include: include as never })
      return store.getState().refOf(object as Handle<E>)
    },
    /** Committed rows, each as its values joined by spaces, sorted. */
    async rows(select: string) {
      const rows = await database.query(select)
      return rows.map((row) => Object.values(row).map(String).join(' ')).sort()
    },
    /** From now on, gathers each lifecycle event as `type ref`. */
    watch() {
      const seen: string[] = []
      for (const type of EVENTS) store.on(type, ({ ref }) => void seen.push(`${type} ${ref}`))
      return seen
    },
  }
}

/** The statements that load rows, as opposed to writing them, locking them or reading the catalog. */
export function selectsIn(statements: readonly string[]) {
  return statements.filter(
    (text) =>
      /\bselect\b/i.test(text) && !/\b(insert into|update "|delete from|pg_class|as locked$)/i.test(text),
  )
}

export function stepsOf(plan: Plan) {
  return plan.steps.map((step) => `${step.kind} ${'table' in step ? step.table : step.entity}`)
}
