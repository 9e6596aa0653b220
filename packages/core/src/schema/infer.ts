// The types that a schema gives its users.
import type { ColumnFlag, ValueTypes } from './columns.js'
import type { SnakeCase } from './naming.js'
import type { Schema } from './schema.js'

/**
 * `T` without the name of the type that it is declared as, under which a message of the compiler would print all of the
 * schema `S`.
 */
type Unnamed<S, T> = [S] extends [unknown] ? T : never

declare const entityOf: unique symbol
declare const included: unique symbol
declare const readOnly: unique symbol

/** A ref or an object that was read. Either names one object of a session. */
export interface Handle<E extends string = string, I = None> {
  /** As a function, so that an object of a subtype can have two: it is taken for either, and inferred as the last. */
  readonly [entityOf]: () => E
  /** Lets generic code infer the include of an object that was read. It takes anything, so no two handles differ by it. */
  readonly [included]?: I | NonNullable<unknown> | null
}

/** Marks an object that was read from a view. It is exported so that your declarations can name it. */
export interface ViewRow {
  readonly [readOnly]: 'A view cannot be edited'
}

/** Keeps an object that was read from a view out of the edits that take no data. */
export type NotOfView = { readonly [readOnly]?: never }

/** The name of one object, as a string. It stays valid through flush, rollback and key changes. */
export type Ref<E extends string = string> = string & Handle<E>

/** The names of a schema's entities. */
export type EntityName<S extends Schema> = Unnamed<S, keyof S['~entities'] & string>

/** An entity's name, or a handle on one of its objects. */
export type Subject<E extends string> = (E & { readonly [entityOf]?: never }) | Handle<E>

export type FieldsOf<S extends Schema, E> = S['~entities'][E & keyof S['~entities']]['~entity']['fields']

/** `Then` if the entity is a view. */
export type IfView<S extends Schema, E, Then, Otherwise> = S['~entities'][E & keyof S['~entities']] extends {
  readonly '~view': true
}
  ? [E] extends [never]
    ? Otherwise
    : Then
  : Otherwise

/** The subtypes of an entity that has any, or else `Otherwise`. */
export type SubtypesOf<S, E, Otherwise = never> = [S] extends [{ readonly '~subtypes': infer Families }]
  ? E extends keyof Families
    ? Families[E]
    : Otherwise
  : Otherwise

/** An entity and its subtypes, whose handles all stand for one of its objects. */
type Family<S, E> = E | (SubtypesOf<S, E> & string)

type Declared<S extends Schema, E, Part> = S['~entities'][E & keyof S['~entities']] extends infer Mapping
  ? Mapping extends unknown
    ? Mapping[Part & keyof Mapping]
    : never
  : never

/** The discriminator of a subtype, with its value. */
export type TagOf<S extends Schema, E> = Declared<S, E, '~tag'>

type AnyColumn = {
  readonly '~column': { readonly types: ValueTypes; readonly flags: string; readonly name: string }
}
type AnyRelation = {
  readonly '~relation': { readonly kind: string; readonly target: string; readonly options: unknown }
}

export type TypesOf<C> = (C & AnyColumn)['~column']['types']
export type FlagsOf<C> = C extends AnyColumn ? C['~column']['flags'] : never
export type TargetOf<R> = R extends AnyRelation ? R['~relation']['target'] : never
export type OptionsOf<R> = R extends AnyRelation ? R['~relation']['options'] : never
export type KindOf<R> = R extends AnyRelation ? R['~relation']['kind'] : never
export type NullOf<C> = 'nullable' extends FlagsOf<C> ? null : never
export type Listed<Names> = Names extends readonly (infer Name)[] ? Name : Names
export type SqlNameOf<K, C> = C extends AnyColumn
  ? [C['~column']['name']] extends [never]
    ? SnakeCase<K & string>
    : C['~column']['name']
  : never

export type ColumnKeys<F> = [{ [K in keyof F]: F[K] extends AnyColumn ? K : never }[keyof F] & string][0]
export type RelationKeys<F> = [{ [K in keyof F]: F[K] extends AnyRelation ? K : never }[keyof F] & string][0]
type Flagged<F, Flag> = {
  [K in keyof F]: [Extract<FlagsOf<F[K]>, Flag>] extends [never] ? never : K
}[keyof F]
type ShownColumn = { readonly '~column': { readonly flags: Exclude<ColumnFlag, 'hidden'> } }
type ShownKeys<F> = [{ [K in keyof F]: F[K] extends ShownColumn ? K : never }[keyof F] & string][0]
export type HiddenKeys<F> = Exclude<ColumnKeys<F>, ShownKeys<F>>
type ForeignKeyOf<R> = OptionsOf<R> extends { readonly foreignKey: infer Names } ? Listed<Names> : never
type OwnForeignKeys<F> = {
  [K in keyof F]: 'belongsTo' extends KindOf<F[K]> ? ForeignKeyOf<F[K]> : never
}[keyof F]
export type Writable<F> = Exclude<ColumnKeys<F>, Flagged<F, 'readOnly' | 'version'>>
type PositionOf<R> = R extends {
  readonly '~relation': { readonly options: { readonly position: infer Name } }
}
  ? Name
  : never
type PositionAmong<S extends Schema, R, F> = R extends {
  readonly '~relation': { readonly options: { readonly position: string } }
}
  ? true extends AreFieldsOf<S, Family<S, TargetOf<R>>, F>
    ? PositionOf<R>
    : never
  : never
type PositionsIn<S extends Schema, Parent, F> = PositionAmong<S, Parent[keyof Parent], F>
type AreFieldsOf<S extends Schema, Names, F> = Names extends unknown
  ? FieldsOf<S, Names> extends F
    ? true
    : never
  : never
/** Those of the columns in which the parents' ordered lists keep their order. */
type Positions<S extends Schema, F, R = F[keyof F]> = R extends {
  readonly '~relation': { readonly kind: 'belongsTo'; readonly target: infer Target }
}
  ? PositionsIn<S, FieldsOf<S, Target>, F>
  : never
type MayOmit<F> = Flagged<F, 'nullable' | 'clientDefault' | 'databaseDefault'> | OwnForeignKeys<F>
export type IsToMany<R> = KindOf<R> extends 'hasMany' | 'manyToMany' ? true : false
type InputOf<C> = [TypesOf<C>['input'] | NullOf<C>][0]
export type ChangeOf<C> = InputOf<C> | TypesOf<C>['atomic']
export type MergeInput<C> = InputOf<C> | ('key' extends FlagsOf<C> ? null : never)
/** The columns that a child gets from the parent that it is nested in. */
export type Inherited<R> = KindOf<R> extends 'belongsTo' ? never : ForeignKeyOf<R> | PositionOf<R>
export type MustGive<S extends Schema, F, FromParent> = Exclude<
  Writable<F>,
  MayOmit<F> | FromParent | Positions<S, F>
>
type Flat<T> = { [K in keyof T]: T[K] } & unknown

/** The names of an entity's columns. */
export type ColumnName<S extends Schema, E> = Unnamed<S, ColumnKeys<FieldsOf<S, E>>>

/** The names of an entity's relations. */
export type RelationName<S extends Schema, E> = Unnamed<S, RelationKeys<FieldsOf<S, E>>>

export type AttributeName<S extends Schema, E> = Unnamed<S, keyof FieldsOf<S, E> & string>
export type TargetName<S extends Schema, E, R> = TargetOf<FieldsOf<S, E>[R & keyof FieldsOf<S, E>]>

/** The entity of what a relation can be linked to. A row of a view holds its own link, so that cannot be changed. */
export type Linkable<S extends Schema, R> =
  KindOf<R> extends 'hasMany' | 'hasOne'
    ? IfView<S, TargetOf<R>, 'A view cannot be edited', Family<S, TargetOf<R>>>
    : Family<S, TargetOf<R>>
export type LinkTarget<S extends Schema, E, R> = Linkable<S, FieldsOf<S, E>[R & keyof FieldsOf<S, E>]>

export type Values<S extends Schema, E, F = FieldsOf<S, E>, Keys extends keyof F = ColumnKeys<F>> = {
  readonly [K in Keys]: TypesOf<F[K]>['read'] | NullOf<F[K]>
}

/** What a recipe edits: the writable columns, mutable to any depth. */
export type Editable<S extends Schema, E, F = FieldsOf<S, E>> = Unnamed<
  S,
  {
    [K in Writable<F>]: import('immer').Draft<TypesOf<F[K]>['read']> | NullOf<F[K]>
  } & { readonly [K in Exclude<ColumnKeys<F>, Writable<F>>]: Values<S, E, F>[K] }
>

/** The relations and hidden columns to read or load with an object: `{ books: { reviews: true } }`. */
export type Include<S extends Schema, E, F = FieldsOf<S, E>> = {
  readonly [K in RelationKeys<F> | HiddenKeys<F>]?:
    true | (K extends RelationKeys<F> ? Include<S, TargetOf<F[K]>> : never)
}

/**
 * The type of an argument that is an include. A misspelt name at any depth is an error that says just that, where a
 * plain `Include` would have the compiler print the schema. While `I` is yet to be inferred, it offers `Expected`.
 */
export type Checked<S extends Schema, E, I, Expected = Include<S, E>> = [None] extends [I]
  ? Expected | None
  : [I] extends [never]
    ? I
    : CheckedLevel<S, E, I, Expected>

type CheckedLevel<S extends Schema, E, I, Expected> = I extends
  readonly unknown[] | ((...given: never) => unknown)
  ? 'An include is an object, such as { relation: true }'
  : I extends object
    ? {
        readonly [K in keyof I]: K extends RelationName<S, E>
          ? CheckedLevel<S, TargetName<S, E, K>, I[K], Expected>
          : K extends '$values' & keyof Expected
            ? WithAnyArguments<Expected[K]> | Extract<I[K], undefined>
            : K extends HiddenKeys<FieldsOf<S, E>>
              ? boolean | Extract<I[K], undefined>
              : `${E & string} has no relation ${K & string}`
      }
    : I extends false | undefined
      ? I
      : true

type WithAnyArguments<F> = F extends (...given: never) => infer Result ? (...given: never) => Result : never

/** No relations. As a keyword it needs no import in the declarations that users emit. */
export type None = object

/** `null` if a relation to one object may lead to none, which it does where the target is soft-deleted. */
type NoneOf<S extends Schema, F, R, Target = S['~entities'][TargetOf<R> & keyof S['~entities']]['~entity']> =
  KindOf<R> extends 'hasOne'
    ? null
    : [Target['softDelete' & keyof Target]] extends [never]
      ? NullOf<F[ForeignKeyOf<R> & keyof F]>
      : null

type Related<S extends Schema, F, R, I> =
  IsToMany<R> extends true ? readonly Read<S, TargetOf<R>, I>[] : Read<S, TargetOf<R>, I> | NoneOf<S, F, R>

/** What one of `$values` reads as: an attribute or a list, a subquery, raw SQL, or any other Kysely expression. */
type ValueOf<V> = V extends { readonly '~read': infer T }
  ? T
  : V extends { readonly expressionType: infer T | undefined }
    ? V extends { readonly isSelectQueryBuilder: true }
      ? T[keyof T] | null
      : [boolean | 0 | 1, V] extends [T, { readonly isRawBuilder?: never; readonly expressionType: unknown }]
        ? unknown extends T
          ? T
          : boolean
        : T
    : boolean

type ValuesIn<I> = [I] extends [{ readonly $values: (...given: never) => infer V }]
  ? { readonly [K in keyof V]: ValueOf<V[K]> }
  : unknown

/** The functions of `$values` would bring the schema into the compiler's messages. */
type Included<I> = [I] extends [{ readonly $values: unknown }] ? None : I

type ReadOne<S extends Schema, E, I> = Unnamed<
  S,
  Handle<E & string, Included<I>> &
    IfView<S, E, ViewRow, unknown> &
    Flat<
      Values<S, E, FieldsOf<S, E>, ShownKeys<FieldsOf<S, E>>> &
        ValuesIn<I> & {
          readonly [K in keyof I & (RelationName<S, E> | HiddenKeys<FieldsOf<S, E>>)]:
            | (K extends RelationName<S, E>
                ? Related<S, FieldsOf<S, E>, FieldsOf<S, E>[K], I[K] extends true ? None : I[K]>
                : Values<S, E>[K & ColumnKeys<FieldsOf<S, E>>])
            | (I[K] extends boolean ? (false extends I[K] ? undefined : never) : never)
        }
    >
>

type ReadEach<S extends Schema, Names, I> = Names extends unknown ? ReadOne<S, Names, I> : never

/** An object of a subtype is one of its base too. */
type AsBase<Base, I> = [Base] extends [never] ? unknown : Handle<Base & string, Included<I>>

/**
 * A frozen object as it is read: its columns, and the relations, hidden columns and values in `I`. It is also a
 * {@link Handle}. For an entity with subtypes it is their union.
 */
export type Read<S extends Schema, E, I = None> = [S] extends [{ readonly '~subtypes': unknown }]
  ? AsBase<Declared<S, E, '~base'>, I> &
      Handle<E & string, Included<I>> &
      ReadEach<S, E extends unknown ? SubtypesOf<S, E, E> : never, I>
  : ReadOne<S, E, I>

/** An entity as a query sees it. */
export interface Outline<S extends Schema, E, F = FieldsOf<S, E>> {
  readonly read: Values<S, E>
  readonly input: { [K in ColumnKeys<F>]: InputOf<F[K]> }
  readonly hidden: HiddenKeys<F>
  readonly relations: {
    [K in RelationKeys<F>]: {
      readonly target: TargetOf<F[K]>
      readonly family: Family<S, TargetOf<F[K]>>
      readonly toMany: IsToMany<F[K]>
      /** `null` if it may lead to no object. */
      readonly none: NoneOf<S, F, F[K]>
    }
  }
}

type Linked<S, R, Nested, Held = Handle<Family<S, TargetOf<R>>>> =
  IsToMany<R> extends true ? readonly (Held | Nested)[] : Held | Nested | null

/** A new object of an entity with subtypes is of one of them. */
type NewOfSubtype<S extends Schema, E, FromParent, Names = SubtypesOf<S, E>> = [Names] extends [never]
  ? unknown
  : Names extends unknown
    ? NewObject<S, FieldsOf<S, Names>, FromParent> & TagOf<S, Names>
    : never

type NewRelations<S extends Schema, F> = {
  readonly [K in RelationKeys<F>]?: Linked<
    S,
    F[K],
    NewObject<S, FieldsOf<S, TargetOf<F[K]>>, Inherited<F[K]>> &
      NewOfSubtype<S, TargetOf<F[K]>, Inherited<F[K]>>
  >
}

type NewObject<S extends Schema, F, FromParent> = {
  readonly [K in MustGive<S, F, FromParent>]: ChangeOf<F[K]>
} & {
  readonly [K in Exclude<Writable<F>, MustGive<S, F, FromParent>>]?: ChangeOf<F[K]>
} & NewRelations<S, F>

/** The data of a new object. A relation takes handles on existing objects, or the data of more new ones. */
export type NewData<S extends Schema, E> = NewObject<S, FieldsOf<S, E>, never> & NewOfSubtype<S, E, never>

/** The attributes to change. A list replaces the members of its collection. */
export type Patch<S extends Schema, E, F = FieldsOf<S, E>> = {
  readonly [K in Writable<F>]?: ChangeOf<F[K]>
} & NewRelations<S, F>

/** Outside data for `merge`. Every attribute may be absent, and a null key means a new object. */
export type MergeData<S extends Schema, E, F = FieldsOf<S, E>> = {
  readonly [K in ColumnKeys<F>]?: MergeInput<F[K]>
} & {
  readonly [K in RelationKeys<F>]?: Linked<S, F[K], MergeData<S, TargetOf<F[K]>>>
}

/** What a merge may write. `true` on a relation allows links to existing objects, given by key. */
export type Allow<S extends Schema, E, F = FieldsOf<S, E>> = {
  readonly [K in ColumnKeys<F>]?: boolean
} & {
  readonly [K in RelationKeys<F>]?:
    | boolean
    | (Allow<S, TargetOf<F[K]>> & {
        /** Also accept, and write to, objects that the relation does not hold yet. */
        readonly $adopt?: boolean
      })
}

type IsUnion<T, All = T> = T extends unknown ? ([All] extends [T] ? false : true) : never
type KeyOver<F, Keys extends keyof F> = [
  | { readonly [K in Keys]: TypesOf<F[K]>['input'] }
  | (IsUnion<Keys> extends false ? TypesOf<F[Keys]>['input'] : never),
][0]

/** A primary key: its value, or an object of its columns. */
export type Key<S extends Schema, E> = Unnamed<S, KeyOver<FieldsOf<S, E>, Flagged<FieldsOf<S, E>, 'key'>>>
