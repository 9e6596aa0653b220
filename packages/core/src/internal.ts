// What the other packages may use beside the public entry, as `#core`. It is no part of the API.
export { type Draft, type FlushResults, isOutcome, type KnownAction } from './actions/action.js'
export { checkAction } from './actions/check.js'
export type { Edits } from './actions/edits.js'
export { differingObjects, type ObjectSummary } from './changes/differing-objects.js'
export { KeySet } from './effects/key-set.js'
export { Lookalikes } from './effects/lookalikes.js'
export { Progress } from './effects/progress.js'
export { type Load, Reading } from './effects/reading.js'
export { rereadFor } from './effects/reread.js'
export { PlannedFlush, type Reduced, tryReduce } from './effects/steps.js'
export { StrictWork } from './effects/strict-work.js'
export { WrittenWork } from './effects/written-work.js'
export { checkOptions, kindOf, printable, quoteName, suggest } from './errors.js'
export { DefaultValues } from './given/defaults.js'
export { standInValues } from './given/made-up-values.js'
export { sessionWith } from './given/session-with.js'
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
export type { RelationDefinition } from './schema/definition.js'
export { restoreSchema, type StoredEntity, storeSchema } from './schema/description.js'
export type { Guide, Unknown } from './schema/infer-mistakes.js'
export type { SqlTables, TableName } from './schema/infer-tables.js'
export type { AttributeName, Checked, ColumnName, None, Outline, Values } from './schema/infer.js'
export {
  type Column,
  type Entity,
  type Join,
  type JoinEnd,
  type Model,
  namesOf,
  type Relation,
  type Side,
  type Table,
} from './schema/model.js'
export { snakeCase } from './schema/naming.js'
export { modelOf } from './schema/schema.js'
export { allRefs, refsOfCall } from './session/arrivals.js'
export { creatorsOf } from './session/session.js'
export { describeKey, keyIn } from './state/identity.js'
export type { Need, RowBatch, Spellings } from './state/loaded.js'
export type { NotLoaded } from './state/needs.js'
export { type CellOrigin, CellWalk } from './storage/cell-walk.js'
export { restoreSnapshot, type Snapshot, takeSnapshot } from './storage/snapshot.js'
export { isAtomic } from './values/atomic.js'
export { builtInCodec, leafOf } from './values/codecs.js'
export type { ColumnDefinition, ColumnType } from './values/column-definition.js'
export { withoutTrailingZeros } from './values/decimal.js'
export { oddEscapesIn } from './values/json.js'
export { isParsedText, splitCollation } from './values/likeness.js'
export { isPlainObject, type KeyValues, Mismatch, type Stored } from './values/stored.js'
