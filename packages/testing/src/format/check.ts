// A file may have been edited. This checks all that is read from it without going through the reducer.
import { checkAction } from '../../../core/src/actions/check.js'
import { VarveError } from '../../../core/src/errors.js'
import type { Model } from '../../../core/src/schema/model.js'
import { Schema } from '../../../core/src/schema/schema.js'
import { isPlainObject } from '../../../core/src/values/stored.js'
import { schemaOf, type StoredEntity } from './schema.js'
import { type CallName, CALLS } from './steps.js'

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
const isPlanStep = shaped({ kind: isText, entity: isText, rows: optional(listOf(isPlainObject)) })

const isFieldList = listOf(shaped({ attribute: isText }))

const HEAD = {
  schema: listOf(shaped({ entity: isText, columns: isFieldList, relations: isFieldList })),
  dialect: isDialect,
  redacted: optional(listOf(isText)),
  inputs: optional(listOf(Array.isArray)),
  steps: listOf(isPlainObject),
}
const ANY_STEP = {
  session: optional(isCount),
  from: optional(isSnapshot),
  to: optional(isSnapshot),
  error: optional(isError),
  dialect: optional(isDialect),
}
const REQUESTS: Partial<Record<CallName, Record<string, Test>>> = {
  fetch: { needs: Array.isArray },
  select: { query: shaped({ entity: isText, expression: optional(isOwnSql) }) },
  write: { plan: shaped({ steps: listOf(isPlanStep) }) },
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
  const misfit = firstMisfit(step, { ...ANY_STEP, ...tests })
  if (misfit !== undefined) return `"${misfit}" is missing or malformed.`
  const { action, needs = [], batches = [] } = step
  try {
    checkAction(model, action ?? { type: 'varve/loaded', payload: { needs, batches } })
    return undefined
  } catch (error) {
    if (error instanceof VarveError) return error.message
    throw error
  }
}

/** The first thing that is wrong with it, as a sentence. */
export function checkRecording(file: Fields): string | undefined {
  const misfit = firstMisfit(file, HEAD)
  if (misfit !== undefined) return `"${misfit}" is missing or malformed.`
  let model: Model
  try {
    model = Schema.modelOf(schemaOf(file['schema'] as StoredEntity[]))
  } catch (error) {
    return (error as Error).message
  }
  return checkSteps(model, file['steps'] as object[])
}

/** The first step that is malformed or does not fit the schema, as a sentence. */
export function checkSteps(model: Model, steps: readonly object[]): string | undefined {
  for (const [at, step] of steps.entries()) {
    const problem = checkStep(model, step as Fields)
    if (problem !== undefined) return `in step ${at + 1}, ${problem}`
  }
  return undefined
}
