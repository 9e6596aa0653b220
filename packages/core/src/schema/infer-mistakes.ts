// The compiler reports a wrong name by printing the type that lacks it, and with that the whole schema. So an argument
// is inferred, and held against a type of its own shape that has a sentence in the place of each mistake.
import type {
  ChangeOf,
  ColumnKeys,
  FieldsOf,
  Handle,
  IfView,
  Inherited,
  IsToMany,
  Linkable,
  MergeInput,
  MustGive,
  None,
  RelationKeys,
  SubtypesOf,
  TagOf,
  TargetOf,
  Writable,
} from './infer.js'
import type { Schema } from './schema.js'

/**
 * The type of a parameter that takes `Plain`. `Given` is inferred to be the argument, and if that does not fit `Check`,
 * the compiler reports it against `Check`. In generic code, where that cannot be decided, it is `Plain`.
 */
export type Guide<E, Given, Check, Plain> =
  // Until the entity `E` is inferred it is unknown, or each name in the argument would be looked up in every entity.
  | ([E] extends [unknown] ? Verdict<Given, Check, Plain> : unknown)
  // This is always never. It has the argument inferred as a constant.
  | ([Given] extends [never] ? Given : never)

/** The branch that gives `Plain` last is never taken. It is there for the compiler to infer from. */
type Verdict<Given, Check, Plain> =
  | { readonly plain: Plain }[[Given] extends [Check] ? 'plain' : never]
  | ([Given] extends [Check] ? never : [Given] extends [never] ? Plain : NoInfer<Check>)

/** For a name that is not known. An instance, or a type in which it is optional, may not have it at run time. */
export type Unknown<Given, K extends keyof Given, Sentence> =
  Given extends Readonly<Record<string, unknown>>
    ? None extends Pick<Given, K>
      ? unknown
      : string extends K
        ? unknown
        : Sentence
    : unknown

/** A schema of no known type has no fields, and takes any name. */
export type NoAttribute<E, F, Given, K extends keyof Given> = [keyof F] extends [never]
  ? unknown
  : Unknown<Given, K, `${E & string} has no attribute ${K & string}`>

/** A union by its members, and not by its name. */
type Spelt<T> = T extends unknown ? T : never

type Use = 'new' | 'patch' | 'merge'

type CheckedObject<S extends Schema, R, D, U extends Use> = D extends Handle
  ? U extends 'merge'
    ? unknown
    : Handle<Linkable<S, R>>
  : CheckedData<S, TargetOf<R>, D, U extends 'merge' ? U : 'new', Inherited<R>>

type CheckedObjects<S extends Schema, R, D, U extends Use> = {
  readonly [At in keyof D]: CheckedObject<S, R, D[At], U>
}

type CheckedRelation<S extends Schema, R, D, U extends Use> = D extends undefined
  ? D
  : IsToMany<R> extends true
    ? D extends readonly unknown[]
      ? CheckedObjects<S, R, D, U>
      : readonly object[]
    : D extends null
      ? D
      : CheckedObject<S, R, D, U>

type CheckedFields<S extends Schema, E, F, D, U extends Use, Needed> = {
  readonly [K in keyof D]: K extends RelationKeys<F>
    ? CheckedRelation<S, F[K], D[K], U>
    : K extends ColumnKeys<F>
      ? U extends 'merge'
        ? Spelt<MergeInput<F[K]>> | undefined
        : K extends Writable<F>
          ? Spelt<ChangeOf<F[K]>> | (K extends Needed ? never : undefined)
          : Unknown<D, K, `${E & string}.${K} is maintained for you`>
      : NoAttribute<E, F, D, K>
}

type Tagged<S extends Schema, Names, D> = Names extends unknown
  ? [D] extends [TagOf<S, Names>]
    ? Names
    : never
  : never

/** Data of an entity with subtypes is held against the one that its discriminator names. */
export type CheckedData<S extends Schema, E, D, U extends Use, FromParent = never> = [
  SubtypesOf<S, E>,
] extends [never]
  ? CheckedAs<S, E, D, U, FromParent>
  : D extends unknown
    ? CheckedAs<
        S,
        [Tagged<S, SubtypesOf<S, E>, D>] extends [never] ? E : Tagged<S, SubtypesOf<S, E>, D>,
        D,
        U,
        FromParent
      >
    : never

/** A misspelt name goes before one that is missing, since it is likely to be that one. */
type CheckedAs<
  S extends Schema,
  E,
  D,
  U extends Use,
  FromParent,
  F = FieldsOf<S, E>,
  Needed = U extends 'new' ? MustGive<S, F, FromParent> : never,
> =
  IfView<S, E, true, false> extends true
    ? `${E & string} is a view, which cannot be edited`
    : D extends Handle | ((...given: never) => unknown)
      ? unknown
      : D extends PromiseLike<unknown>
        ? 'An await is missing'
        : D extends readonly unknown[]
          ? `One ${E & string} is expected, not a list`
          : D extends object
            ? [keyof D, false] extends [keyof F, [Needed] extends [keyof D] ? true : false]
              ? `${E & string} needs ${Exclude<Needed, keyof D> & string}`
              : CheckedFields<S, E, F, D, U, Needed>
            : [keyof F] extends [never]
              ? unknown
              : unknown extends D
                ? U extends 'merge'
                  ? 'Data of an unknown type needs the option allow'
                  : object
                : object

type CheckedItems<S extends Schema, E, D, U extends Use> = {
  readonly [At in keyof D]: CheckedData<S, E, D[At], U>
}

export type CheckedList<S extends Schema, E, D, U extends Use> = D extends readonly unknown[]
  ? CheckedItems<S, E, D, U>
  : unknown extends D
    ? CheckedData<S, E, D, U>
    : readonly object[]

/** The name of a column, or a list of them. */
export type CheckedColumns<S extends Schema, E, Names, F = FieldsOf<S, E>> = Names extends readonly unknown[]
  ? { readonly [At in keyof Names]: CheckedColumns<S, E, Names[At]> }
  : Names extends ColumnKeys<F> | undefined
    ? Names
    : string extends Names
      ? ColumnKeys<F>
      : `${E & string} has no column ${Names & string}`

export type CheckedAllow<S extends Schema, E, A, F = FieldsOf<S, E>> = A extends readonly unknown[]
  ? 'allow is an object, such as { name: true }'
  : A extends object
    ? IfView<S, E, true, false> extends true
      ? `${E & string} is a view, which cannot be edited`
      : {
          readonly [K in keyof A]: K extends RelationKeys<F>
            ? CheckedAllow<S, TargetOf<F[K]>, A[K]>
            : K extends ColumnKeys<F> | '$adopt'
              ? boolean | undefined
              : NoAttribute<E, F, A, K>
        }
    : boolean | undefined
