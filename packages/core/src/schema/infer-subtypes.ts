// The entities of a schema with subtypes. Each subtype becomes one with all its fields, and its base has those of all.
import type { ColumnBuilder, ColumnTypes } from './columns.js'
import type { SnakeCase } from './naming.js'

export type AnySubtype = {
  readonly '~subtype': { readonly base: string; readonly tag: unknown; readonly fields: unknown }
}
type AnyEntity = {
  readonly '~entity': { readonly table: string; readonly fields: unknown; readonly schema?: unknown }
}

type Bases<Declared> = Declared extends AnySubtype ? Declared['~subtype']['base'] : never
type Subtypes<D, Base> = {
  [N in keyof D]: D[N] extends { readonly '~subtype': { readonly base: Base } } ? N : never
}[keyof D]

/** For each entity that has subtypes, their names. The condition drops the alias, which users' declarations cannot name. */
export type Families<D> = [D] extends [unknown] ? { [Base in Bases<D[keyof D]>]: Subtypes<D, Base> } : never

type ValueIn<T, K> = T extends unknown ? T[K & keyof T] : never
type NameIn<T> = T extends unknown ? keyof T : never

type Tagged<C, Value extends string | number, More extends 'clientDefault'> =
  C extends ColumnBuilder<infer T, infer Flags, infer Name>
    ? ColumnBuilder<ColumnTypes<Value, Value, never, T['sql']>, Flags | More, Name>
    : never

/** The rows of other subtypes have NULL there. */
type Optional<C> =
  C extends ColumnBuilder<infer T, infer Flags, infer Name> ? ColumnBuilder<T, Flags | 'nullable', Name> : C

/** `Own` is one subtype, or for their base all. */
type FieldsWith<F, Own extends AnySubtype['~subtype'], IsBase> = {
  [K in keyof F | NameIn<Own['fields']>]: K extends NameIn<Own['tag']>
    ? Tagged<
        F[K & keyof F],
        ValueIn<Own['tag'], K> & (string | number),
        IsBase extends true ? never : 'clientDefault'
      >
    : K extends keyof F
      ? F[K]
      : IsBase extends true
        ? Optional<ValueIn<Own['fields'], K>>
        : ValueIn<Own['fields'], K>
} & unknown

type Mapped<Base, Name, Own extends AnySubtype['~subtype'], IsBase> = Base extends AnyEntity
  ? {
      readonly '~entity': {
        readonly table: [Base['~entity']['table']] extends [never]
          ? SnakeCase<Name & string>
          : Base['~entity']['table']
        readonly fields: FieldsWith<Base['~entity']['fields'], Own, IsBase>
        readonly schema: Base['~entity']['schema']
        readonly softDelete: Base['~entity']['softDelete' & keyof Base['~entity']]
      }
    } & (Base extends { readonly '~view': true } ? { readonly '~view': true } : unknown)
  : never

export type WithSubtypes<D> = {
  [N in keyof D]: D[N] extends AnySubtype
    ? Mapped<D[D[N]['~subtype']['base'] & keyof D], D[N]['~subtype']['base'], D[N]['~subtype'], false> & {
        readonly '~base': D[N]['~subtype']['base']
        readonly '~tag': D[N]['~subtype']['tag']
      }
    : N extends Bases<D[keyof D]>
      ? Mapped<D[N], N, Extract<D[Subtypes<D, N>], AnySubtype>['~subtype'], true>
      : Extract<D[N], AnyEntity>
} & unknown
