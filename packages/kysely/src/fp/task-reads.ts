import type { TaskEither } from 'fp-ts/lib/TaskEither.js'
import type { EntityName, Handle, Key, Read, Schema, VarveError } from 'varve'
import type { None } from '#core'
import type { Page, StoreReads } from '../store/reads/calls.js'
import type {
  CheckedInclude,
  CountOptions,
  FilterOptions,
  FindOptions,
  GetOptions,
  Guided,
} from '../store/reads/types.js'

export interface TaskReads<S extends Schema> {
  /** As `get` of a store. */
  get<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    key: Key<S, E>,
    options?: Guided<S, E, O, GetOptions<S, E, I>>,
  ): TaskEither<VarveError, Read<S, E, I> | undefined>
  /** As `getOrThrow` of a store. */
  getOrThrow<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    key: Key<S, E>,
    options?: Guided<S, E, O, GetOptions<S, E, I>>,
  ): TaskEither<VarveError, Read<S, E, I>>
  /** As `find` of a store. */
  find<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, FindOptions<S, E, I>>,
  ): TaskEither<VarveError, Read<S, E, I>[]>
  /** As `findOne` of a store. */
  findOne<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, FilterOptions<S, E, I>>,
  ): TaskEither<VarveError, Read<S, E, I> | undefined>
  /** As `findOneOrThrow` of a store. */
  findOneOrThrow<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, FilterOptions<S, E, I>>,
  ): TaskEither<VarveError, Read<S, E, I>>
  /** As `page` of a store. */
  page<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, FindOptions<S, E, I>>,
  ): TaskEither<VarveError, Page<Read<S, E, I>>>
  /** As `count` of a store. */
  count<E extends EntityName<S>, const O = never>(
    entity: E,
    options?: Guided<S, E, O, CountOptions<S, E>>,
  ): TaskEither<VarveError, number>
  /** As `load` of a store. */
  load<E extends EntityName<S>, const I extends object = None>(
    object: Handle<E>,
    include?: CheckedInclude<S, E, I>,
  ): TaskEither<VarveError, Read<S, E, I>>
}

const READS = ['get', 'getOrThrow', 'find', 'findOne', 'findOneOrThrow', 'page', 'count', 'load'] as const

export function taskReadsOf<S extends Schema>(
  store: StoreReads<S>,
  taskOf: (work: () => unknown) => TaskEither<VarveError, unknown>,
): TaskReads<S> {
  const calls = store as unknown as Record<keyof TaskReads<S>, (...given: unknown[]) => unknown>
  const tasks = READS.map((name) => [name, (...given: unknown[]) => taskOf(() => calls[name](...given))])
  return Object.fromEntries(tasks) as TaskReads<S>
}
