// The calls that read objects, as a store and as a database handle have them.
import type { EntityName, Handle, Key, Read, Ref, Schema, Session } from 'varve'
import type { None } from '#core'
import type {
  CheckedInclude,
  CountOptions,
  FilterOptions,
  FindOptions,
  GetOptions,
  Guided,
  StreamOptions,
  TrackOptions,
} from './types.js'

/** What `page` gives. */
export interface Page<T> {
  readonly items: T[]
  /** How many rows match `where`, on all pages together. */
  readonly total: number
}

/** What a call that reads gives: the next session, and the result. */
export type With<S extends Schema, T> = Promise<readonly [Session<S>, T]>

export interface StoreReads<S extends Schema> {
  /** An object by its key: from the session unless it is expired there, or else from the database. */
  get<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    key: Key<S, E>,
    options?: Guided<S, E, O, GetOptions<S, E, I>>,
  ): Promise<Read<S, E, I> | undefined>
  /** As `get`, but it fails with `not-found` if there is no such row. */
  getOrThrow<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    key: Key<S, E>,
    options?: Guided<S, E, O, GetOptions<S, E, I>>,
  ): Promise<Read<S, E, I>>
  /** The objects whose rows match. Unflushed edits are never overwritten. */
  find<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, FindOptions<S, E, I>>,
  ): Promise<Read<S, E, I>[]>
  /** The one object whose row matches, if any. It fails with `multiple-found` if there are several. */
  findOne<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, FilterOptions<S, E, I>>,
  ): Promise<Read<S, E, I> | undefined>
  /** As `findOne`, but it fails with `not-found` if no row matches. */
  findOneOrThrow<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, FilterOptions<S, E, I>>,
  ): Promise<Read<S, E, I>>
  /** As `find`, with the number of all rows that match, from the same statement. */
  page<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, FindOptions<S, E, I>>,
  ): Promise<Page<Read<S, E, I>>>
  /** The number of rows that match. It loads no object. */
  count<E extends EntityName<S>, const O = never>(
    entity: E,
    options?: Guided<S, E, O, CountOptions<S, E>>,
  ): Promise<number>
  // From four overloads on, the compiler reports a mistake against the last alone, and prints no signature.
  /** Reads the object of a ref, first loading whatever of it and of `include` is missing or expired. */
  load<E extends EntityName<S>, const I extends object = None>(
    object: Ref<E>,
    include?: CheckedInclude<S, E, I>,
  ): Promise<Read<S, E, I>>
  /** Reads an object again, first loading whatever of it and of `include` is missing or expired. */
  load<E extends EntityName<S>, const I extends object = None>(
    object: Handle<E>,
    include?: CheckedInclude<S, E, I>,
  ): Promise<Read<S, E, I>>
  /** Loads many objects, with at most one query for each table and level. */
  load<E extends EntityName<S>, const I extends object = None>(
    objects: readonly Handle<E>[],
    include?: CheckedInclude<S, E, I>,
  ): Promise<Read<S, E, I>[]>
  /** Loads one object or many. */
  load<E extends EntityName<S>, const I extends object = None>(
    objects: Handle<E> | readonly Handle<E>[],
    include?: CheckedInclude<S, E, I>,
  ): Promise<Read<S, E, I> | Read<S, E, I>[]>
  /** The tracked objects for the rows of a query of your own, in their order. Each row must have its key. */
  track<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    rows: readonly object[],
    options?: Guided<S, E, O, TrackOptions<S, E, I>>,
  ): Promise<Read<S, E, I>[]>
  /** Walks the matching rows in key order. After each batch it flushes, and prunes what the batch brought in. */
  stream<E extends EntityName<S>, const I extends object = None, const O = never>(
    entity: E,
    options?: Guided<S, E, O, StreamOptions<S, E, I>>,
  ): AsyncIterable<Read<S, E, I>[]>
}

export interface DatabaseReads {
  /** As `get` of a store. */
  get<S extends Schema, E extends EntityName<S>, const I extends object = None, const O = never>(
    session: Session<S>,
    entity: E,
    key: Key<S, E>,
    options?: Guided<S, E, O, GetOptions<S, E, I>>,
  ): With<S, Read<S, E, I> | undefined>
  /** As `getOrThrow` of a store. */
  getOrThrow<S extends Schema, E extends EntityName<S>, const I extends object = None, const O = never>(
    session: Session<S>,
    entity: E,
    key: Key<S, E>,
    options?: Guided<S, E, O, GetOptions<S, E, I>>,
  ): With<S, Read<S, E, I>>
  /** As `find` of a store. */
  find<S extends Schema, E extends EntityName<S>, const I extends object = None, const O = never>(
    session: Session<S>,
    entity: E,
    options?: Guided<S, E, O, FindOptions<S, E, I>>,
  ): With<S, Read<S, E, I>[]>
  /** As `findOne` of a store. */
  findOne<S extends Schema, E extends EntityName<S>, const I extends object = None, const O = never>(
    session: Session<S>,
    entity: E,
    options?: Guided<S, E, O, FilterOptions<S, E, I>>,
  ): With<S, Read<S, E, I> | undefined>
  /** As `findOneOrThrow` of a store. */
  findOneOrThrow<S extends Schema, E extends EntityName<S>, const I extends object = None, const O = never>(
    session: Session<S>,
    entity: E,
    options?: Guided<S, E, O, FilterOptions<S, E, I>>,
  ): With<S, Read<S, E, I>>
  /** As `page` of a store. */
  page<S extends Schema, E extends EntityName<S>, const I extends object = None, const O = never>(
    session: Session<S>,
    entity: E,
    options?: Guided<S, E, O, FindOptions<S, E, I>>,
  ): With<S, Page<Read<S, E, I>>>
  /** As `count` of a store. */
  count<S extends Schema, E extends EntityName<S>, const O = never>(
    session: Session<S>,
    entity: E,
    options?: Guided<S, E, O, CountOptions<S, E>>,
  ): With<S, number>
  /** As `load` of a store. */
  load<S extends Schema, E extends EntityName<S>, const I extends object = None>(
    session: Session<S>,
    object: Ref<E>,
    include?: CheckedInclude<S, E, I>,
  ): With<S, Read<S, E, I>>
  /** As `load` of a store. */
  load<S extends Schema, E extends EntityName<S>, const I extends object = None>(
    session: Session<S>,
    object: Handle<E>,
    include?: CheckedInclude<S, E, I>,
  ): With<S, Read<S, E, I>>
  /** As `load` of a store. */
  load<S extends Schema, E extends EntityName<S>, const I extends object = None>(
    session: Session<S>,
    objects: readonly Handle<E>[],
    include?: CheckedInclude<S, E, I>,
  ): With<S, Read<S, E, I>[]>
  /** As `load` of a store. */
  load<S extends Schema, E extends EntityName<S>, const I extends object = None>(
    session: Session<S>,
    objects: Handle<E> | readonly Handle<E>[],
    include?: CheckedInclude<S, E, I>,
  ): With<S, Read<S, E, I> | Read<S, E, I>[]>
  /** As `track` of a store. */
  track<S extends Schema, E extends EntityName<S>, const I extends object = None, const O = never>(
    session: Session<S>,
    entity: E,
    rows: readonly object[],
    options?: Guided<S, E, O, TrackOptions<S, E, I>>,
  ): With<S, Read<S, E, I>[]>
}
