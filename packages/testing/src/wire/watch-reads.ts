// Tells a tape which objects the caller asks for. That is the same in every release, as the loads behind it are not.
import { VarveError } from 'varve'
import { isPlainObject, type Model } from '#core'
import { EDITS } from '#kysely'
import type { CallerRead } from '../format/steps.js'
import type { Tape } from '../tape/tape.js'

type Method = (...given: unknown[]) => Promise<unknown>
type Methods = Record<keyof typeof READS | 'dispatch', Method>

/** Each call, and the read that it makes. */
const READS = {
  get: 'get',
  getOrThrow: 'get',
  find: 'find',
  findOne: 'find',
  findOneOrThrow: 'find',
  page: 'find',
  count: 'count',
  load: 'load',
  read: 'load',
  refresh: 'refresh',
  track: 'track',
} as const
const WATCHED = [...Object.keys(READS), 'dispatch'] as (keyof Methods)[]

/** One store, or one session on its way through a handle's own methods. */
interface Reader {
  dispatches: number
}

function pathsOf(include: unknown): string[] {
  if (!isPlainObject(include)) return []
  return Object.keys(include)
    .sort()
    .flatMap((name) =>
      include[name] ? [name, ...pathsOf(include[name]).map((path) => `${name}.${path}`)] : [],
    )
}

/** Undefined for a call that the store will refuse. */
function describe(
  model: Model,
  read: CallerRead['read'],
  [subject, second, third]: unknown[],
  { dispatches }: Reader,
): CallerRead | undefined {
  const options = Object(read === 'find' ? second : third) as { include?: unknown }
  const include = pathsOf(read === 'load' ? second : options.include)
  try {
    const entity = read === 'load' || read === 'refresh' ? undefined : model.entityNamed(subject)
    const key = read === 'get' ? entity!.parseKey(second) : undefined
    return {
      read,
      entity: entity?.name,
      key,
      include: include.length > 0 ? include : undefined,
      dispatches: dispatches || undefined,
    }
  } catch (error) {
    if (error instanceof VarveError) return undefined
    throw error
  }
}

/** Not async: a store waits for the very promise that its caller was given. */
function watched(
  tape: Tape,
  model: Model,
  name: keyof Methods,
  reader: Reader,
  given: unknown[],
  call: () => Promise<unknown>,
): Promise<unknown> {
  try {
    const read = name === 'dispatch' ? void reader.dispatches++ : describe(model, READS[name], given, reader)
    if (read !== undefined) tape.reading(reader, read)
  } catch (error) {
    return Promise.reject(error as Error)
  }
  return call()
}

/** A nested transaction may be given the store of its outer one. */
const watchedStores = new WeakSet<object>()

export function watchStore<T extends object>(store: T, tape: Tape, model: Model): T {
  if (watchedStores.has(store)) return store
  watchedStores.add(store)
  const [methods, reader] = [store as Methods & Record<(typeof EDITS)[number], Method>, { dispatches: 0 }]
  for (const name of EDITS) {
    const method = methods[name]
    methods[name] = (...given) =>
      watched(tape, model, 'dispatch', reader, given, () => method.apply(store, given))
  }
  for (const name of WATCHED) {
    const method = methods[name]
    methods[name] = (...given) => watched(tape, model, name, reader, given, () => method.apply(store, given))
  }
  return store
}

/** The methods of a handle, which take a session and give the next. */
export function watchHandle<T extends object>(handle: T, tape: Tape, model: Model): T {
  const methods = handle as Methods
  const readers = new WeakMap<object, Reader>()
  for (const name of WATCHED.filter((each) => each in handle)) {
    const method = methods[name]
    methods[name] = async (session, ...given) => {
      const reader = readers.get(session as object) ?? { dispatches: 0 }
      readers.delete(session as object)
      const result = await watched(tape, model, name, reader, given, () =>
        method.call(handle, session, ...given),
      )
      readers.set((name === 'dispatch' ? result : (result as object[])[0]) as object, reader)
      return result
    }
  }
  return handle
}
