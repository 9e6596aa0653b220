import { checkOptions, kindOf, quoteName, suggest, VarveError } from '../errors.js'
import { isPlainObject } from '../values/stored.js'
import type { ColumnBuilder } from './columns.js'
import { compileSchema } from './compile.js'
import type { EntityDefinition, EntityOptions, Limits, SoftDeleteOptions, ViewOptions } from './definition.js'
import { type Fields, splitFields } from './fields.js'
import type { AnySubtype, Families, WithSubtypes } from './infer-subtypes.js'
import type { Model } from './model.js'
import { snakeCase } from './naming.js'
import { refuseSchema } from './refuse.js'
import { SubtypeBuilder, withSubtypes } from './subtype.js'

/** A new object may leave out the columns of its scope, which the session gives it. */
type Scoped<F, Scope> = [Scope] extends [never]
  ? F
  : string extends Scope
    ? F
    : {
        [K in keyof F]: K extends Scope
          ? F[K] extends ColumnBuilder<infer T, infer Flags, infer Name>
            ? ColumnBuilder<T, Flags | 'clientDefault', Name>
            : F[K]
          : F[K]
      }

/** What {@link entity} returns. */
export class EntityBuilder<
  Table extends string,
  F,
  DatabaseSchema extends string = string,
  SoftDelete = never,
> {
  /** For type inference alone: it does not exist at run time. */
  declare readonly '~entity': {
    readonly table: Table
    readonly fields: F
    readonly schema: DatabaseSchema
    readonly softDelete: SoftDelete
  }

  /** @internal */
  readonly parts: { table: unknown; fields: unknown; options: EntityOptions; isView: boolean }

  /** @internal */
  constructor(table: Table, fields: F, options: EntityOptions, isView = false) {
    this.parts = { table, fields, options, isView }
  }
}

export type Entities = Readonly<
  Record<string, { readonly '~entity': { readonly table: string; readonly fields: unknown } }>
>

/**
 * Maps a table. Without a table name, it is the entity's name in snake_case.
 *
 * @example
 * entity('author', { id: integer().primaryKey().generated(), name: text() })
 */
export function entity<
  const Table extends string,
  F extends Fields,
  const DatabaseSchema extends string = string,
  Scope extends string = never,
  SoftDelete extends keyof F & string = never,
>(
  table: Table,
  fields: F,
  options?: EntityOptions<keyof F & string> &
    SoftDeleteOptions<SoftDelete> & {
      readonly schema?: DatabaseSchema
      readonly scope?: readonly Scope[]
    },
): EntityBuilder<Table, Scoped<F, Scope>, DatabaseSchema, SoftDelete>
export function entity<
  F extends Fields,
  const DatabaseSchema extends string = string,
  Scope extends string = never,
  SoftDelete extends keyof F & string = never,
>(
  fields: F,
  options?: EntityOptions<keyof F & string> &
    SoftDeleteOptions<SoftDelete> & {
      readonly schema?: DatabaseSchema
      readonly scope?: readonly Scope[]
    },
): EntityBuilder<never, Scoped<F, Scope>, DatabaseSchema, SoftDelete>
export function entity(...given: unknown[]): EntityBuilder<string, unknown, string, unknown> {
  return builderOf(given, false)
}

function builderOf(given: readonly unknown[], isView: boolean): EntityBuilder<string, unknown> {
  const [table, fields, options = {}] = typeof given[0] === 'string' ? given : [undefined, ...given]
  return new EntityBuilder(table as string, fields, options as EntityOptions, isView)
}

/**
 * Maps a view, as an entity that can be queried and included but not edited. Mark the columns that tell its rows apart
 * with `primaryKey()`.
 *
 * @example
 * view('author_stats', { authorId: integer().primaryKey(), books: bigint() })
 */
export function view<
  const Table extends string,
  F extends Fields,
  const DatabaseSchema extends string = string,
>(
  table: Table,
  fields: F,
  options?: EntityOptions<keyof F & string> & ViewOptions & { readonly schema?: DatabaseSchema },
): EntityBuilder<Table, F, DatabaseSchema> & { readonly '~view': true }
export function view<F extends Fields, const DatabaseSchema extends string = string>(
  fields: F,
  options?: EntityOptions<keyof F & string> & ViewOptions & { readonly schema?: DatabaseSchema },
): EntityBuilder<never, F, DatabaseSchema> & { readonly '~view': true }
export function view(...given: unknown[]): unknown {
  return builderOf(given, true)
}

/** The entities of an application, from {@link defineSchema}. All of Varve's types are inferred from it. */
export class Schema<D extends Entities = Entities> {
  /** For type inference alone: it does not exist at run time. */
  declare readonly '~entities': D
  readonly #model: Model

  /** @internal */
  constructor(model: Model) {
    this.#model = model
  }

  /** @internal */
  static modelOf(schema: unknown): Model {
    if (typeof schema === 'object' && schema !== null && #model in schema) return schema.#model
    throw new VarveError('invalid-schema', `Expected the result of defineSchema(), got ${kindOf(schema)}.`)
  }
}

export function modelOf(schema: unknown): Model {
  return Schema.modelOf(schema)
}

/**
 * Checks a set of entities and compiles it. A mistake is refused here, with its place and its fix.
 *
 * @example
 * defineSchema({ Tag: entity({ name: text().primaryKey() }) })
 */
export function defineSchema<D extends Entities>(
  entities: D,
  options?: { readonly limits?: Limits },
): Schema<D>
/** Checks and compiles a set of entities and their subtypes. */
export function defineSchema<D extends Readonly<Record<string, Entities[string] | AnySubtype>>>(
  entities: D,
  options?: { readonly limits?: Limits },
): Schema<WithSubtypes<D>> & { readonly '~subtypes': Families<D> }
/** The same as the first, since `Parameters` and `ReturnType` see only the last signature. */
export function defineSchema<D extends Entities>(
  entities: D,
  options?: { readonly limits?: Limits },
): Schema<D>
export function defineSchema(entities: unknown, options: { readonly limits?: Limits } = {}): Schema {
  checkOptions('defineSchema()', options, ['limits'])
  if (!isPlainObject(entities)) {
    throw new VarveError(
      'invalid-schema',
      `defineSchema() takes an object of entities, not ${kindOf(entities)}.`,
    )
  }
  const definitions = new Map<string, EntityDefinition>()
  const subtypes = new Map<string, [string, SubtypeBuilder<string, unknown, unknown>][]>()
  for (const [name, built] of Object.entries(entities)) {
    if (!(built instanceof SubtypeBuilder)) definitions.set(name, definitionOf(name, built))
    else subtypes.set(built.parts.base, [...(subtypes.get(built.parts.base) ?? []), [name, built]])
  }
  for (const [base, declared] of subtypes) {
    const problem = Object.hasOwn(entities, base)
      ? `${base} is a subtype itself, and there is only one level. Share its fields by a spread.`
      : `there is no entity ${quoteName(base)}. ${suggest(String(base), definitions.keys())}`
    definitions.set(
      base,
      withSubtypes(base, definitions.get(base) ?? refuseSchema(declared[0]![0], problem), declared),
    )
  }
  return new Schema(compileSchema(Object.fromEntries(definitions), options.limits))
}

function definitionOf(name: string, built: unknown): EntityDefinition {
  if (!(built instanceof EntityBuilder) || !isPlainObject(built.parts.fields)) {
    throw new VarveError('invalid-schema', `${name}: write it as entity('table', { ...fields }).`, {
      entity: name,
    })
  }
  const { isView } = built.parts
  checkOptions(`entity ${name}`, built.parts.options, [
    ...(isView ? ['sql', 'materialized'] : ['softDelete']),
    'schema',
    'primaryKey',
    'unique',
    'scope',
    'legacyIsOrphan',
  ])
  const { sql, materialized, ...options }: EntityOptions & ViewOptions = built.parts.options
  return {
    ...options,
    ...(isView && { view: { sql, materialized } as ViewOptions }),
    table: (built.parts.table as string | undefined) ?? snakeCase(name),
    ...splitFields(name, built.parts.fields),
  }
}
