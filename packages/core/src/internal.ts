// What the other packages may use beside the public entry, as `#core`. It is no part of the API.
export {
  type Commands,
  type Draft,
  type DraftValues,
  type FlushResults,
  type Graph,
  isOutcome,
  type KnownAction,
  type MergePayload,
} from './actions/action.js'
export type { RowValues } from './actions/change-set.js'
export { checkAction } from './actions/check.js'
export { ANONYMOUS_TOKEN } from './actions/handles.js'
export { differingObjects, type ObjectSummary } from './changes/differing-objects.js'
export { Lookalikes } from './effects/lookalikes.js'
export { Progress } from './effects/progress.js'
export { type Load, Reading } from './effects/reading.js'
export { rereadFor } from './effects/reread.js'
export { PlannedFlush, type Reduced, tryReduce } from './effects/steps.js'
export { WrittenWork } from './effects/written-work.js'
export { checkOptions, kindOf, printable, quoteName, suggest } from './errors.js'
export {
  type ChildSet,
  type Generated,
  isGenerated,
  type PlanValue,
  type RowOf,
  type RowSet,
  type StepOf,
} from './plan/plan.js'
export { thunkActions } from './redux/middleware.js'
export type { EntityDefinition, RelationDefinition } from './schema/definition.js'
export { describeSchema, schemaFromDescription } from './schema/description.js'
export type { AllJoins, SqlValue, TableName } from './schema/infer-tables.js'
export type {
  AttributeName,
  Checked,
  ColumnKeys,
  ColumnName,
  FieldsOf,
  FlagsOf,
  Match,
  None,
  SqlNameOf,
  Values,
} from './schema/infer.js'
export {
  type Column,
  columnNamed,
  type Entity,
  entityNamed,
  type Join,
  type JoinEnd,
  type Model,
  namesOf,
  relationNamed,
  type Side,
  sideNamed,
  type Table,
} from './schema/model.js'
export { snakeCase } from './schema/naming.js'
export { modelOf } from './schema/schema.js'
export { allRefs, refsOfCall } from './session/arrivals.js'
export { withNoOtherRows, withoutHistory } from './session/given-rows.js'
export { parseKey, parseValue } from './session/keys.js'
export { creatorsOf } from './session/session.js'
export {
  compareCells,
  describeKey,
  identityOfKey,
  keyIn,
  likenessOfKey,
  mayBeRespelt,
} from './state/identity.js'
export type { EventType } from './state/lifecycle.js'
export type { Need, RowBatch, Spellings } from './state/loaded.js'
export type { NotLoaded } from './state/needs.js'
export { entityOfRef } from './state/refs.js'
export type { Settings } from './state/state.js'
export type { StoredSession } from './storage/session-format.js'
export { restoreSnapshot, takeSnapshot } from './storage/snapshot.js'
export { addStored, isAtomic } from './values/atomic.js'
export { builtInCodec, leafOf } from './values/codecs.js'
export type { ColumnDefinition, ColumnType } from './values/column-definition.js'
export { scaleOf, withoutTrailingZeros } from './values/decimal.js'
export { oddEscapesIn } from './values/json.js'
export { isParsedText, likenessOf, splitCollation } from './values/likeness.js'
export { storeFloat } from './values/numbers.js'
export { readBytes, storeBytes } from './values/scalars.js'
export { type Identity, isPlainObject, type KeyValues, Mismatch, type Stored } from './values/stored.js'
