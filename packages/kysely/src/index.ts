export { createTables } from './tables/create-tables.js'
export { connect, type ConnectOptions } from './store/connect.js'
export type { Database } from './store/database.js'
export { guardPool } from './drivers/guard-pool.js'
export { pgliteDialect } from './drivers/pglite.js'
export { postgresDialect, type PostgresDialectOptions } from './drivers/postgres-dialect.js'
export { createThunk } from './store/redux.js'
export type { Middleware, TransactionOptions } from './store/options.js'
export type {
  Attribute,
  Attributes,
  Collection,
  FindInclude,
  FindOptions,
  Where,
} from './store/reads/types.js'
export type { Page } from './store/reads/calls.js'
export { currentStore } from './store/run-transaction.js'
export type { HookListener, Store } from './store/store.js'
export type { Tables } from './tables/types.js'
export { toSql } from './run/to-sql.js'
export * from './introspect/compare.js'
