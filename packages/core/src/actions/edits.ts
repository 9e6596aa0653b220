import type { Limits } from '../schema/definition.js'
import type {
  Allow,
  AttributeName,
  ColumnName,
  Editable,
  EntityName,
  Handle,
  LinkTarget,
  MergeData,
  NewData,
  NotOfView,
  Patch,
  Ref,
  RelationName,
  Subject,
} from '../schema/infer.js'
import type {
  CheckedAllow,
  CheckedColumns,
  CheckedData,
  CheckedList,
  Guide,
  Unknown,
} from '../schema/infer-mistakes.js'
import type { Schema } from '../schema/schema.js'
import type { Json } from '../values/json.js'
import type { Action } from './action.js'
import type { ChangeSet } from './change-set.js'

/** Options of `merge` and `mergeAll`. */
export interface MergeOptions<S extends Schema, E> {
  /** For data from outside: the attributes that may be written. Keys and versions are always read. */
  readonly allow?: Allow<S, E>
  /** What becomes of an attribute that `allow` does not list. The default is `refuse`. */
  readonly onUnlisted?: 'refuse' | 'ignore'
  /** What becomes of a key that no row has. The default is `create`. */
  readonly onMissing?: 'create' | 'refuse'
  /** For some entities, the attributes of a unique constraint to match by: `{ Author: 'email' }`. */
  readonly by?: { readonly [Name in EntityName<S>]?: ColumnName<S, Name> | readonly ColumnName<S, Name>[] }
  /** With `false`, take the data as what the database holds: no query, and nothing to flush. */
  readonly load?: boolean
  /** Limits for this call, in place of the schema's. */
  readonly limits?: Limits
}

/** Options of `upsert` and `upsertAll`. */
export interface UpsertOptions<S extends Schema, E> {
  /** The attributes of the unique constraint that names the row. The default is the primary key. */
  readonly by?: ColumnName<S, E> | readonly ColumnName<S, E>[]
  /** Whether a stored row takes the given values or stays as it is. The default is `update`. */
  readonly onConflict?: 'update' | 'keep'
}

/** For data from outside: the columns that it may have, among them those in `by`. */
type AllowedUpsertOptions<S extends Schema, E> = UpsertOptions<S, E> & {
  readonly allow: { readonly [Name in ColumnName<S, E>]?: boolean }
}

type Fixed<T> = [T][T extends unknown ? 0 : never]

type New<S extends Schema, E, D> = Guide<E, D, CheckedData<S, E, D, 'new'>, NewData<S, E>>
type NewList<S extends Schema, E, D> = Guide<E, D, CheckedList<S, E, D, 'new'>, readonly NewData<S, E>[]>
type Trusted<S extends Schema, E, D> = Guide<E, D, CheckedData<S, E, D, 'merge'>, MergeData<S, E>>
type TrustedList<S extends Schema, E, D> = Guide<
  E,
  D,
  CheckedList<S, E, D, 'merge'>,
  readonly MergeData<S, E>[]
>

/** With `allow` in the options `O`, data may be of any type. */
type UnlessAllowed<O, Data> =
  { readonly allowed: unknown }[[O] extends [{ readonly allow: object }] ? 'allowed' : never] | Data

type GuidedOptions<S extends Schema, E, O, Options> = Guide<
  E,
  O,
  O extends object
    ? {
        readonly [K in keyof O]: K extends 'allow'
          ? CheckedAllow<S, E, O[K]>
          : K extends keyof Options
            ? [K, 'onConflict'] extends ['by', keyof Options]
              ? CheckedColumns<S, E, O[K]>
              : Options[K]
            : Unknown<O, K, `There is no option ${K & string}`>
      }
    : object,
  Options
>

type GuidedUpsertOptions<S extends Schema, E, O> = GuidedOptions<S, E, O, Partial<AllowedUpsertOptions<S, E>>>

/** On a store, whose edits are promises or tasks of an Either, an edit that names objects gives their refs. */
type Naming<Result, Refs> =
  Result extends Promise<void>
    ? Promise<Refs>
    : Result extends () => Promise<infer Outcome>
      ? () => Promise<
          Exclude<Outcome, { readonly _tag: 'Right' }> | { readonly _tag: 'Right'; readonly right: Refs }
        >
      : Result

/**
 * The vocabulary of edits. A session has each as a method that returns the next session;
 * {@link createActions} has each as a function that returns an action.
 */
export interface Edits<S extends Schema, Result> {
  /** Makes a transient object: one that is not in the session yet. */
  create<E extends EntityName<S>, const D = never>(ref: Ref<E>, data: New<S, Fixed<E>, D>): Result

  /** Makes a pending object, named by a ref or by none, along with the new objects nested in `data`. */
  add<E extends EntityName<S>, const D = never>(
    subject: Subject<E>,
    data: New<S, Fixed<E>, D>,
  ): Naming<Result, Ref<E>>
  /** Takes a transient or detached object into the session, along `save-update`. Drops a mark for deletion. */
  add<E extends EntityName<S>>(object: Handle<E>): Naming<Result, Ref<E>>

  /** Makes many pending objects in one step. */
  addAll<E extends EntityName<S>, const D = never>(
    entity: E,
    data: NewList<S, Fixed<E>, D>,
  ): Naming<Result, Ref<E>[]>
  /** Takes many transient or detached objects into the session. */
  addAll(objects: readonly Handle<EntityName<S>>[]): Naming<Result, Ref<EntityName<S>>[]>

  /** Takes a detached or transient object of another session into this one, with its edits and its ref. */
  adopt(object: Handle<EntityName<S>>, from: { readonly schema: S }): Result

  /**
   * Changes an object by a patch, or by an Immer recipe over its columns.
   * To make an action of a recipe, pass the object as it was read, since a ref has no values.
   */
  update<E extends EntityName<S>, const D = never>(
    object: Handle<E>,
    change: Guide<
      E,
      D,
      CheckedData<S, Fixed<E>, D, 'patch'>,
      Patch<S, Fixed<E>> | ((draft: Editable<S, Fixed<E>>) => void)
    >,
  ): Result

  /** Adds a member to a collection, which need not be loaded, or sets a to-one relation. */
  link<E extends EntityName<S>, R extends RelationName<S, E>>(
    object: Handle<E> & NotOfView,
    relation: R,
    target: Handle<LinkTarget<S, E, R>>,
  ): Result

  /** Takes a member out of a collection. A to-one relation needs no `target`. */
  unlink<E extends EntityName<S>, R extends RelationName<S, E>>(
    object: Handle<E> & NotOfView,
    relation: R,
    target?: Handle<LinkTarget<S, E, R>>,
  ): Result

  /** Marks a stored object for deletion, which with `softDelete` keeps its row. The flush works out the cascade. */
  delete(object: Handle<EntityName<S>> & NotOfView): Result

  /** Marks many stored objects for deletion. */
  deleteAll(objects: readonly (Handle<EntityName<S>> & NotOfView)[]): Result

  /** As `delete`, but for good: the row goes even with `softDelete`, and so do the soft-deleted rows of its cascade. */
  purge(object: Handle<EntityName<S>> & NotOfView): Result

  /** Marks many stored objects to be deleted for good. */
  purgeAll(objects: readonly (Handle<EntityName<S>> & NotOfView)[]): Result

  /** Takes back a soft delete. The flush also brings back the rows that this very delete took with it. */
  restore(object: Handle<EntityName<S>> & NotOfView): Result

  /** Takes back the soft deletes of many objects. */
  restoreAll(objects: readonly (Handle<EntityName<S>> & NotOfView)[]): Result

  /**
   * Copies trusted data onto the object with its key, or onto a new one. A new ref comes to name the result;
   * a handle on an existing object fixes the target.
   */
  merge<E extends EntityName<S>, const D = never>(
    subject: Subject<E>,
    data: Trusted<S, Fixed<E>, D>,
  ): Naming<Result, Ref<E>>
  /**
   * Copies data onto the object with its key, or onto a new one. Data from outside, whose type is not known, needs
   * `allow`, and with `allow` a new ref only ever creates.
   */
  merge<E extends EntityName<S>, const D = never, const O = never>(
    subject: Subject<E>,
    data: UnlessAllowed<O, Trusted<S, Fixed<E>, D>>,
    options: GuidedOptions<S, Fixed<E>, O, MergeOptions<S, Fixed<E>>> | undefined,
  ): Naming<Result, Ref<E>>

  /** Merges a list of trusted data, with one query for each table. */
  mergeAll<E extends EntityName<S>, const D = never>(
    entity: E,
    data: TrustedList<S, Fixed<E>, D>,
  ): Naming<Result, Ref<E>[]>
  /** Merges a list, with one query for each table. One from outside needs `allow`. */
  mergeAll<E extends EntityName<S>, const D = never, const O = never>(
    entity: E,
    data: UnlessAllowed<O, TrustedList<S, Fixed<E>, D>>,
    options: GuidedOptions<S, Fixed<E>, O, MergeOptions<S, Fixed<E>>> | undefined,
  ): Naming<Result, Ref<E>[]>

  /**
   * As `add`, but if a row has the same values in `by`, the flush updates or keeps that row, and the object becomes it.
   * Nothing is read first, and a race with another transaction is no error.
   *
   * @example
   * session.upsert('Author', { id: 1, name: 'Ada' }, { onConflict: 'keep' })
   */
  upsert<E extends EntityName<S>, const D = never>(
    subject: Subject<E>,
    data: New<S, Fixed<E>, D>,
    options?: UpsertOptions<S, Fixed<E>>,
  ): Naming<Result, Ref<E>>
  /** Upserts data from outside, which may have only the columns that `allow` lists. */
  upsert<E extends EntityName<S>>(
    subject: Subject<E>,
    data: unknown,
    options: AllowedUpsertOptions<S, Fixed<E>>,
  ): Naming<Result, Ref<E>>
  /** Never chosen. Of four signatures the compiler reports only the last, and so does not print the schema. */
  upsert(subject: never, data: never, options: never): never
  /** Upserts an object. Data from outside needs `allow`. */
  upsert<E extends EntityName<S>, const D = never, const O = never>(
    subject: Subject<E>,
    data: UnlessAllowed<O, New<S, Fixed<E>, D>>,
    options: GuidedUpsertOptions<S, Fixed<E>, O>,
  ): Naming<Result, Ref<E>>

  /** Upserts many objects in one step. Where two name one row, the later one wins. */
  upsertAll<E extends EntityName<S>, const D = never>(
    entity: E,
    data: NewList<S, Fixed<E>, D>,
    options?: UpsertOptions<S, Fixed<E>>,
  ): Naming<Result, Ref<E>[]>
  /** Upserts a list from outside, whose items may have only the columns that `allow` lists. */
  upsertAll<E extends EntityName<S>>(
    entity: E,
    data: unknown,
    options: AllowedUpsertOptions<S, Fixed<E>>,
  ): Naming<Result, Ref<E>[]>
  /** Never chosen, as with `upsert`. */
  upsertAll(entity: never, data: never, options: never): never
  /** Upserts many objects. A list from outside needs `allow`. */
  upsertAll<E extends EntityName<S>, const D = never, const O = never>(
    entity: E,
    data: UnlessAllowed<O, NewList<S, Fixed<E>, D>>,
    options: GuidedUpsertOptions<S, Fixed<E>, O>,
  ): Naming<Result, Ref<E>[]>

  /**
   * Makes the edits that turn the rows of a change set, or of its JSON text, from `before` into `after`.
   * It is refused with `stale-data` if they are no longer as `before` has them. Dispatch it to a store, which reads them.
   */
  applyChanges(changes: ChangeSet | string): Result

  /** Takes an object out of the session, along the `expunge` cascade. It stays readable. */
  expunge(object: Handle<EntityName<S>>): Result

  /** Takes every object out of the session. */
  expungeAll(): Result

  /** Drops an object's unflushed edits and stops trusting its values: all, along `refresh-expire`, or the named ones. */
  expire<E extends EntityName<S>>(
    object: Handle<E>,
    attributes?: readonly AttributeName<S, Fixed<E>>[],
  ): Result

  /** Expires every object. */
  expireAll(): Result

  /** Forgets an object's row and its generated key, so that adding it inserts a new one. */
  makeTransient(object: Handle<EntityName<S>>): Result

  /** Declares, with no query, that a transient object's row exists. */
  makeTransientToDetached(object: Handle<EntityName<S>>): Result

  /** Forgets every clean object but those in `keep`, which keeps the heap of a long job flat. */
  prune(keep?: readonly Handle<EntityName<S>>[]): Result

  /** Changes the settings that may vary during a session's life. */
  configure(settings: { readonly info?: Json; readonly autoflush?: boolean }): Result

  /** Applies actions in one pass: all of them, or none. They are one step to undo. */
  batch(actions: readonly Action[]): Result

  /** Takes back the last unflushed edit, if there is one. The session needs an `undoLimit`. */
  undo(): Result

  /** Makes again the edit that `undo` took back, if there is one. */
  redo(): Result
}
