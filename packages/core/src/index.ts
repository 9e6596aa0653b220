export type { Action } from './actions/action.js'
export type { MergeOptions, UpsertOptions } from './actions/edits.js'
export { ref } from './actions/handles.js'
export { type ErrorCode, VarveError } from './errors.js'
export { type ChangeSet, invert } from './actions/change-set.js'
export { changesOf } from './changes/changes-of.js'
export { deserialize } from './storage/deserialize.js'
export { type Diff, diff } from './changes/diff.js'
export { createReducer, type ReduxState } from './redux/middleware.js'
export { serialize } from './storage/serialize.js'
export { explain } from './changes/explain.js'
export type { Plan, PlanStep } from './plan/plan.js'
export {
  array,
  bigint,
  boolean,
  bytes,
  type ColumnBuilder,
  custom,
  date,
  enumeration,
  float,
  integer,
  json,
  numeric,
  text,
  timestamp,
  timestamptz,
  type ColumnTypes,
  uuid,
} from './schema/columns.js'
export { describeSchema, type SchemaDescription } from './schema/describe-schema.js'
export type {
  Allow,
  Editable,
  EntityName,
  Handle,
  Include,
  Key,
  MergeData,
  NewData,
  Patch,
  Read,
  Ref,
  ViewRow,
} from './schema/infer.js'
export { belongsTo, hasMany, hasOne, manyToMany, type RelationBuilder } from './schema/relations.js'
export { defineSchema, entity, type EntityBuilder, type Schema, view } from './schema/schema.js'
export { subtype, type SubtypeBuilder } from './schema/subtype.js'
export { createSession, type SessionOptions } from './session/create.js'
export { type Actions, createActions, isSession, type Session } from './session/session.js'
export { plan, reduce, reduceWithEvents, type SessionEvent } from './session/steps.js'
export type { ObjectState } from './state/lifecycle.js'
export { type DatabaseNow, databaseNow, type Increment, increment } from './values/atomic.js'
export { type Json, jsonNull } from './values/json.js'
