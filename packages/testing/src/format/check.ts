// A file may have been edited. This checks all that is read from it without going through the reducer.
import { VarveError } from 'varve'
import {
  checkAction,
  isPlainObject,
  Mismatch,
  type Model,
  modelOf,
  restoreSchema,
  type StoredEntity,
} from '#core'
import { StepWalk } from './cells.js'
import { type CallName, CALLS, type Step, type StoredQuery } from './steps.js'

type Fields = Record<string, unknown>
type Test = (value: unknown) => boolean

const isText: Test = (value) => typeof value === 'string'
const isCount: Test = (value) => Number.isInteger(value) && (value as number) > 0
const isDialect: Test = (value) => ['postgres', 'sqlite', 'mysql'].includes(value as string)
const optional =
  (test: Test): Test =>
  (value) =>
    value === undefined || test(value)
const listOf =
  (test: Test): Test =>
  (value) =>
    Array.isArray(value) && value.every((item) => test(item))
const shaped =
  (tests: Record<string, Test>): Test =>
  (value) =>
    isPlainObject(value) && firstMisfit(value, tests) === undefined

function firstMisfit(fields: Fields, tests: Record<string, Test>): string | undefined {
  return Object.keys(tests).find((name) => !tests[name]!(fields[name]))
}

const isError: Test = shaped({
  name: isText,
  message: isText,
  fields: isPlainObject,
  cause: (value) => optional(isError)(value),
})
const isOwnSql = shaped({ sql: isText, parameters: Array.isArray })
const isSnapshot = shaped({ settings: optional(isPlainObject) })
const isKeys = listOf(Array.isArray)
const isWhere = optional((value) => isPlainObject(value) && isKeys(Object.values(value)))
const isSet: Test = (value) =>
  shaped({ entity: isText, keys: isKeys })(value) ||
  shaped({ entity: isText, via: listOf(isText), of: isSet, tree: optional(listOf(isText)), where: isWhere })(
    value,
  )
const rowsOf = (tests: Record<string, Test>): Test => listOf(shaped(tests))
const LINKS = { side: isText, rows: rowsOf({ key: Array.isArray, otherKey: Array.isArray }) }
const PLAN_STEPS = new Map<unknown, Record<string, Test>>([
  [
    'insert',
    {
      returning: listOf(isText),
      rows: rowsOf({ ref: isText, key: optional(Array.isArray), values: isPlainObject }),
    },
  ],
  [
    'upsert',
    {
      by: listOf(isText),
      returning: listOf(isText),
      rows: rowsOf({
        ref: isText,
        key: optional(Array.isArray),
        values: isPlainObject,
        overwrite: listOf(isText),
      }),
    },
  ],
  ['update', { returning: listOf(isText), rows: rowsOf({ key: Array.isArray, values: isPlainObject }) }],
  ['delete', { rows: rowsOf({ key: Array.isArray }) }],
  ['link', LINKS],
  ['unlink', LINKS],
  ['deleteSet', { set: isSet }],
  ['clearSet', { set: isSet, attributes: listOf(isText) }],
  ['updateSet', { set: isSet, values: isPlainObject }],
  ['unlinkSet', { side: isText, owners: isSet }],
])
const isPlanStep: Test = (step) =>
  isPlainObject(step) &&
  PLAN_STEPS.has(step['kind']) &&
  shaped({ entity: isText, ...PLAN_STEPS.get(step['kind']) })(step)
const isPlan = shaped({ steps: listOf(isPlanStep) })

const isFieldList = listOf(shaped({ attribute: isText }))

const isDraft = shaped({ entity: isText, values: isPlainObject, defaults: isPlainObject })

const HEAD = {
  schema: listOf(shaped({ entity: isText, columns: isFieldList, relations: isFieldList })),
  dialect: isDialect,
  match: optional((value) => value === 'writes'),
  defaults: optional(isPlainObject),
  views: optional(listOf(isText)),
  triggers: optional(listOf(isText)),
  redacted: optional(listOf(isText)),
  inputs: optional(listOf(Array.isArray)),
  handedIn: optional(listOf(shaped({ action: shaped({ payload: shaped({ objects: listOf(isDraft) }) }) }))),
  reads: optional(listOf(listOf(shaped({ read: isText })))),
  steps: listOf(isPlainObject),
}
const ANY_STEP = {
  session: optional(isCount),
  from: optional(isSnapshot),
  to: optional(isSnapshot),
  error: optional(isError),
  unflushed: optional(isPlan),
  dialect: optional(isDialect),
}
const REQUESTS: Partial<Record<CallName, Record<string, Test>>> = {
  fetch: { needs: Array.isArray },
  select: {
    query: shaped({
      entity: isText,
      where: isWhere,
      expression: optional(isOwnSql),
      afterRow: optional(isPlainObject),
      hidden: optional(listOf(isText)),
      membersOf: optional(shaped({ entity: isText, keys: isKeys })),
    }),
  },
  write: { plan: isPlan },
  sql: { statement: isOwnSql },
}
const ANSWERS: typeof REQUESTS = {
  fetch: { batches: Array.isArray },
  select: { batches: (value) => Array.isArray(value) && value.length === 1 },
  write: { results: listOf(listOf(Array.isArray)) },
  execute: { dialect: isDialect },
  sql: { result: shaped({ rows: Array.isArray }) },
  recover: { result: isPlainObject },
}

/** The parts that the answer to a query must have beside its rows. */
function besideRows({ query, batches }: Step): Record<string, Test> {
  const { values: width, withTotal } = Object(query) as Partial<StoredQuery>
  const ofLength =
    (length: unknown, test: Test): Test =>
    (value) =>
      listOf(test)(value) && (value as unknown[]).length === length
  const types = ofLength(width, (type) => isText(type) || ofLength(2, isText)(type))
  const rows = ofLength(
    batches?.[0]?.rows?.length,
    ofLength(width, () => true),
  )
  return {
    values: width === undefined ? (value) => value === undefined : shaped({ types, rows }),
    total: (value) => (withTotal ? value === 0 || isCount(value) : value === undefined),
  }
}

/** Throws unless the plan, the query and the results name what the schema has, with values of the right types. */
function checkWrites(model: Model, { plan, unflushed, query, values, results }: Step): void {
  if (query !== undefined)
    for (const name of [
      ...Object.keys({ ...query.equal, ...query.where }),
      ...(query.orderBy ?? []).map(([term]) => term),
    ])
      model.entityNamed(query.entity).columnNamed(name)
  for (const step of [plan, unflushed].flatMap((each) => each?.steps ?? [])) {
    const entity = model.entityNamed(step.entity)
    let set = 'set' in step ? step.set : 'owners' in step ? step.owners : undefined
    for (; set !== undefined && 'of' in set; set = set.of)
      for (const name of [...set.via, ...(set.tree ?? []), ...Object.keys(set.where ?? {})])
        model.entityNamed(set.entity).columnNamed(name)
    if (step.kind === 'updateSet') for (const name in step.values) entity.columnNamed(name)
    if (step.kind === 'clearSet') for (const name of step.attributes) entity.columnNamed(name)
    if ('side' in step) entity.sideNamed(step.side)
    if ('returning' in step)
      for (const name of new Set([
        ...step.returning,
        ...step.rows.flatMap(({ values }) => Object.keys(values)),
      ]))
        entity.columnNamed(name)
  }
  new StepWalk(model, (value, { codec }) => codec.revive(value)).step({
    plan,
    unflushed,
    query,
    values,
    results,
  })
}

function checkStep(model: Model, step: Fields): string | undefined {
  const call = step['call'] as CallName | undefined
  const tests: Record<string, Test> =
    call === undefined
      ? { action: isPlainObject, session: isCount }
      : {
          call: () => CALLS.includes(call),
          transaction: call === 'recover' ? optional(isCount) : isCount,
          ...REQUESTS[call],
          ...(step['error'] === undefined && ANSWERS[call]),
        }
  const misfit = firstMisfit(step, {
    ...ANY_STEP,
    ...tests,
    ...besideRows(step['error'] === undefined ? step : {}),
  })
  if (misfit !== undefined) return `"${misfit}" is missing or malformed.`
  const { action, needs = [], batches = [] } = step
  try {
    checkAction(model, action ?? { type: 'varve/loaded', payload: { needs, batches } })
    checkWrites(model, step)
    return undefined
  } catch (error) {
    if (error instanceof VarveError) return error.message
    if (error instanceof Mismatch) return `a value does not fit its column: ${error.reason}.`
    throw error
  }
}

/** The first thing that is wrong with it, as a sentence. */
export function checkRecording(file: Fields): string | undefined {
  const misfit = firstMisfit(file, HEAD)
  if (misfit !== undefined) return `"${misfit}" is missing or malformed.`
  let model: Model
  try {
    model = modelOf(restoreSchema(file['schema'] as StoredEntity[]))
  } catch (error) {
    return (error as Error).message
  }
  return checkSteps(model, file['steps'] as object[])
}

/** The first step that is malformed or does not fit the schema, as a sentence. */
export function checkSteps(
  model: Model,
  steps: readonly Step[],
  matters: (step: Step) => boolean = () => true,
): string | undefined {
  for (const [at, step] of steps.entries()) {
    const problem = matters(step) ? checkStep(model, step as Fields) : undefined
    if (problem !== undefined) return `in step ${at + 1}, ${problem}`
  }
  return undefined
}
