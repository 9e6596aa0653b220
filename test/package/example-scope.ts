/* eslint-disable @typescript-eslint/no-unused-vars -- these are the names that the examples in doc comments may use */
import { PGlite } from '@electric-sql/pglite'
import { configureStore } from '@reduxjs/toolkit'
import * as E from 'fp-ts/lib/Either.js'
import { pipe } from 'fp-ts/lib/function.js'
import * as TE from 'fp-ts/lib/TaskEither.js'
import { type Dialect, Kysely, PostgresDialect } from 'kysely'
import pg from 'pg'
import { z } from 'zod'
import {
  type Action,
  array,
  belongsTo,
  bigint,
  type ChangeSet,
  changesOf,
  createActions,
  createReducer,
  createSession,
  custom,
  databaseNow,
  defineSchema,
  describeSchema,
  deserialize,
  diff,
  entity,
  enumeration,
  explain,
  hasMany,
  hasOne,
  increment,
  integer,
  invert,
  manyToMany,
  numeric,
  plan,
  reduce,
  ref,
  serialize,
  subtype,
  text,
  timestamptz,
  view,
} from 'varve'
import * as fp from 'varve/fp'
import {
  compareSchema,
  connect,
  type FindInclude,
  createTables,
  createThunk,
  currentStore,
  type Database,
  guardPool,
  pgliteDialect,
  postgresDialect,
  type Tables,
  toSql,
  type Where,
} from 'varve/kysely'
import { fixtureDatabase, openFixture, sessionWith } from 'varve/testing'
import { test } from 'vitest'

const id = integer().primaryKey().generated()
const schema = defineSchema({
  Author: entity({ id, name: text(), books: hasMany('Book', { inverse: 'author' }) }),
  Book: entity({
    id,
    authorId: integer(),
    title: text(),
    author: belongsTo('Author', { foreignKey: 'authorId' }),
  }),
  Account: entity({ id, balance: numeric() }),
  Order: entity({ id, shippedAt: timestamptz() }),
  AuditEntry: entity({ id, text: text() }),
})
const actions = createActions(schema)
const session = createSession(schema)
const [before, after] = [session, session]
const [author, account, order] = [ref('Author'), ref('Account'), ref('Order')]
const body = { name: 'Ada' }
const redux = configureStore({ reducer: { varve: createReducer(schema) } })
type RootState = ReturnType<typeof redux.getState>

declare const kysely: Kysely<Tables<typeof schema>>
declare const dialect: Dialect
declare const connectionString: string
declare const draft: string
declare const action: Action
declare const changes: ChangeSet
declare const database: () => Database
declare const sync: (db: Database) => Promise<void>
const db = connect(kysely)
const store = db.open(schema)
