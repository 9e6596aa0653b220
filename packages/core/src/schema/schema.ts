import { checkOptions, kindOf, VarveError } from '../errors.js'
import type { ColumnDefinition } from '../values/column-definition.js'
import { isPlainObject } from '../values/stored.js'
import { ColumnBuilder } from './columns.js'
import { compileSchema } from './compile.js'
import type {
  EntityDefinition,
  EntityOptions,
  Limits,
  RelationDefinition,
  SoftDeleteOptions,
  ViewOptions,
} from './definition.js'
import type { Model } from './model.js'
import { snakeCase } from './naming.js'
import { RelationBuilder } from './relations.js'

export type Fields = Readonly<
  Record<string, { readonly '~column': unknown } | { readonly '~relation': unknown }>
>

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
  options: { readonly limits?: Limits } = {},
): Schema<D> {
  checkOptions('defineSchema()', options, ['limits'])
  if (!isPlainObject(entities)) {
    throw new VarveError(
      'invalid-schema',
      `defineSchema() takes an object of entities, not ${kindOf(entities)}.`,
    )
  }
  const definitions = Object.entries(entities).map(
    ([name, built]) => [name, definitionOf(name, built)] as const,
  )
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
  const columns: [string, ColumnDefinition][] = []
  const relations: [string, RelationDefinition][] = []
  for (const [attribute, field] of Object.entries(built.parts.fields)) {
    if (field instanceof ColumnBuilder) columns.push([attribute, field.definition])
    else if (field instanceof RelationBuilder) relations.push([attribute, field.definition])
    else {
      const fix =
        typeof field === 'function'
          ? 'Call it: text(), not text.'
          : 'Use a builder such as text() or hasMany().'
      const message = `${name}.${attribute}: expected a column or a relation, got ${kindOf(field)}. ${fix}`
      throw new VarveError('invalid-schema', message, { entity: name, attribute })
    }
  }
  const { sql, materialized, ...options }: EntityOptions & ViewOptions = built.parts.options
  return {
    ...options,
    ...(isView && { view: { sql, materialized } as ViewOptions }),
    table: (built.parts.table as string | undefined) ?? snakeCase(name),
    columns: Object.fromEntries(columns),
    relations: Object.fromEntries(relations),
  }
}
