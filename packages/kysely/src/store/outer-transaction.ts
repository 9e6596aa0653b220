// Which running transaction a nested one shares, and whether it can.
import { createSession, isSession, type Schema, type Session, VarveError } from 'varve'
import { modelOf, Progress } from '#core'
import { optionLostIn, type Source } from '../run/backend.js'
import type { Listeners } from './listeners.js'
import type { StoreOptions } from './options.js'
import { rootOf } from './pool-waits.js'
import { StoreValue } from './store.js'
import { runningWork } from './surroundings.js'

/** What a call of `db.transaction` asks for. */
interface Request extends Omit<StoreOptions<Schema>, 'middleware'> {
  readonly start: Schema | Session
  readonly source: Source
  /** Those of its handle. */
  readonly listeners: Listeners
  /** Its handle has no replicas, or the call says `readOnly: false`. */
  readonly needsPrimary: boolean
}

function refuse(problem: string, remedy: string): never {
  throw new VarveError(
    'invalid-option',
    `This db.transaction() cannot share the one that it is nested in: ${problem}. ${remedy}, or pass nested: 'separate'.`,
  )
}

export function isOnSameDatabase(inner: Source, outer: Source): boolean {
  if (inner.identity === outer.identity) return true
  // A Kysely transaction that the caller names is the one that they mean.
  if (inner.isJoined || inner.routes === undefined || outer.routes === undefined) return false
  return rootOf(inner.routes.main) === rootOf(outer.routes.main)
}

/** Undefined if the caller is in no transaction on this database. Work that cannot share that one is refused. */
export function outerStoreFor(request: Request): StoreValue | undefined {
  const { start, source } = request
  const schema = isSession(start) ? start.schema : start
  const stores = runningWork().flatMap(({ store }) => {
    const { source: outer, turns } = StoreValue.dispatcherOf(store as StoreValue)
    return turns.isOpenToCaller && isOnSameDatabase(source, outer) ? (store as StoreValue) : []
  })
  if (stores.length === 0) return undefined
  const store =
    stores.find(
      (each) =>
        each.getState().schema === schema &&
        StoreValue.dispatcherOf(each).source.identity === source.identity,
    ) ?? refuse('that has another schema or Kysely instance', 'Use the same ones')
  checkHandle(request, store)
  checkStart(start, store.getState())
  const { isolation, readOnly, after }: StoreOptions<Schema> = StoreValue.dispatcherOf(store).options
  if ((request.isolation ?? isolation) !== isolation || (request.readOnly && !readOnly))
    refuse('that has another isolation level or access mode', 'Set them on the outer one')
  if (request.needsPrimary && readOnly && StoreValue.dispatcherOf(store).source.hasReplicas)
    refuse('that may read a replica, and this one asks for the primary', 'Run the outer one there too')
  if ((request.after ?? after) !== after)
    refuse('that was not given this token, and may not see its commit', 'Pass it to the outer one')
  return store
}

function checkHandle({ source, listeners }: Request, store: StoreValue): void {
  const outer = StoreValue.dispatcherOf(store)
  const isRoutedAlike = modelOf(outer.session.schema).entities.every(
    ({ name }) => source.routes?.databaseOf(name) === outer.source.routes?.databaseOf(name),
  )
  if (!isRoutedAlike || !outer.listeners.includes(listeners))
    refuse('its handle has other binds, or listeners that would not run', 'Use one handle for both')
  if (optionLostIn(outer.source, source, outer.model) === 'twoPhase')
    refuse('that has no twoPhase, and would commit the databases in turn', 'Use one handle for both')
}

/** It works on the outer session, so one of its own may hold nothing that would be passed over. */
function checkStart(start: Schema | Session, current: Session): void {
  if (!isSession(start) || start === current) return
  if (start.scope !== undefined && !new Progress(start).hasScopeOf(new Progress(current)))
    refuse('that has another scope', 'Give both the same')
  const settingsOf = (session: Session): string => JSON.stringify(new Progress(session).lineage)
  const isPlain = [current, createSession(start.schema, start.scope && { scope: start.scope })].some(
    (each) => settingsOf(each) === settingsOf(start),
  )
  if (!isPlain || !new Progress(start).isBlank)
    refuse('it starts from a session with objects or options of its own', 'Start from the schema')
}
