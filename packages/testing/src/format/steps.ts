// Version 1 of the fixture format. Values are in stored form, and no step holds SQL that Varve wrote.
import type { Plan } from 'varve'
import type {
  FlushResults,
  KeyValues,
  KnownAction,
  Need,
  RowBatch,
  Snapshot,
  Stored,
  StoredEntity,
} from '#core'
import type { DialectName, IsolationOptions, Lock, Query } from '#kysely'

export const FORMAT = 'varve/fixture'

/** The calls that carry no data. */
export const CONTROL_CALLS = [
  'savepoint',
  'releaseSavepoint',
  'rollbackSavepoint',
  'prepare',
  'commit',
  'rollback',
] as const
export const CALLS = ['fetch', 'select', 'write', 'execute', 'sql', 'recover', ...CONTROL_CALLS] as const
/** Hides a value whose column is not known. In a replay it matches anything. */
export const MASK = '[redacted]'

export type CallName = (typeof CALLS)[number]

/** SQL of the caller's, spelt as for PostgreSQL whatever the database. Its values are tagged JSON. */
export interface OwnSql {
  readonly sql: string
  readonly parameters: readonly unknown[]
}

export interface StoredQuery {
  readonly entity: string
  /** The rows that the session could see. */
  readonly where?: Need['where'] | undefined
  readonly equal?: Readonly<Record<string, Stored>> | undefined
  /** The values, conditions and order that are more than attributes of its own, as one SELECT. */
  readonly expression?: OwnSql | undefined
  readonly orderBy?: readonly (readonly [string, 'asc' | 'desc'])[] | undefined
  readonly keys?: readonly KeyValues[] | undefined
  readonly after?: KeyValues | undefined
  /** The key of the row that it starts after, and its place in the order. */
  readonly afterRow?: Readonly<Record<string, Stored>> | undefined
  /** The owners, where it reads the members of a collection. `expression` names the relation. */
  readonly membersOf?: { readonly entity: string; readonly keys: readonly KeyValues[] } | undefined
  /** The hidden attributes that it includes. */
  readonly hidden?: readonly string[] | undefined
  /** How many values it reads beside each row. */
  readonly values?: number | undefined
  readonly withTotal?: boolean | undefined
  readonly limit?: number | undefined
  readonly offset?: number | undefined
  readonly lock?: Lock | undefined
}

/** What a query read beside its rows. A column's value is in stored form, and an `unknown` one is tagged JSON. */
export interface StoredValues {
  readonly types: readonly NonNullable<Query['values']>[number]['type'][]
  readonly rows: readonly (readonly unknown[])[]
}

export interface StoredError {
  readonly name: string
  readonly message: string
  /** Such as `code` and `constraint`. */
  readonly fields: Readonly<Record<string, unknown>>
  readonly cause?: StoredError | undefined
}

/** What the code asked for: an action, or a call on the database. */
export interface Request {
  readonly action?: KnownAction
  /** Transactions are numbered from 1 as they begin. */
  readonly transaction?: number
  readonly call?: CallName
  readonly needs?: readonly Need[]
  readonly query?: StoredQuery
  readonly plan?: Plan
  /** Of a rollback: what the session had yet to flush. */
  readonly unflushed?: Plan | undefined
  /** Of `execute`: on whose database. */
  readonly entity?: string
  readonly statement?: OwnSql
}

/** A read as the caller asked it of a store. */
export interface CallerRead {
  readonly read: 'get' | 'find' | 'count' | 'load' | 'refresh' | 'track'
  readonly entity?: string | undefined
  readonly key?: KeyValues | undefined
  /** Sorted paths, such as `books.tags`. */
  readonly include?: readonly string[] | undefined
  /** How many actions were dispatched to that store before it. */
  readonly dispatches?: number | undefined
}

/** What the database said. */
export interface Answer {
  readonly batches?: readonly RowBatch[]
  readonly values?: StoredValues | undefined
  readonly total?: number | undefined
  readonly results?: FlushResults
  /** Of `sql` and `recover`, as tagged JSON. */
  readonly result?: unknown
  readonly dialect?: DialectName
  readonly error?: StoredError
}

/** Where a step belongs. A call has this when a session took in its answer, or made its plan. */
export interface Placement {
  /** Sessions are numbered from 1 as they appear. */
  session?: number
  /** The session before the step. */
  from?: Snapshot
  /** The session after the step, where that depends on a past which `from` could not hold. */
  to?: Snapshot
  /** The rows replaced values that were not expired. */
  overwrite?: true
}

export type Match = 'steps' | 'writes'

export type Step = Placement & Request & Answer

export interface Recording {
  readonly format: typeof FORMAT
  readonly version: number
  readonly dialect: DialectName
  /** How it was meant to be matched. Either way can replay it. */
  readonly match?: 'writes'
  /** The run was inside a transaction of the caller's. */
  readonly joined?: true
  /** The options of the live handle. */
  readonly defaults?: IsolationOptions
  /** A `begin` listener ran, so each transaction may have seen other rows. */
  readonly beginHook?: true
  /** The entities and join tables that had a trigger or a rule. */
  readonly triggers?: readonly string[]
  /** Those that were views, or had row-level security. */
  readonly views?: readonly string[]
  /** As `Entity.attribute`. */
  readonly redacted?: readonly string[]
  readonly schema: readonly StoredEntity[]
  /** For each dispatch that had any: its results of default functions and its redacted values, in order. */
  readonly inputs?: readonly (readonly Stored[])[]
  /** The new objects of sessions that were edited outside a store, where default functions gave them values. */
  readonly handedIn?: readonly Pick<Step, 'action'>[]
  /** For each store that read anything: its reads, in order. */
  readonly reads?: readonly (readonly CallerRead[])[]
  readonly steps: readonly Step[]
}

export function requestOf({ action, call, needs, query, plan, entity, statement }: Step): Request {
  return { action, call, needs, query, plan, entity, statement }
}

export function answerOf({ batches, values, total, results, result, error }: Step): Answer {
  return { batches, values, total, results, result, error }
}

/** The action that a step applies to its session, if any. */
export function actionOf(step: Step): KnownAction | undefined {
  const { session, action, needs = [], batches, results, overwrite } = step
  if (session === undefined || action !== undefined) return action
  if (results !== undefined) return { type: 'varve/flushed', payload: { results } }
  return batches && { type: 'varve/loaded', payload: { needs, batches, ...(overwrite && { overwrite }) } }
}

/** A few words, such as `select Book` or `add Author`. */
export function titleOf({ action, call, needs, query }: Request): string {
  const payload = action?.payload as { objects?: readonly { entity?: string }[]; ref?: string } | undefined
  const subject =
    payload?.ref ??
    payload?.objects?.[0]?.entity ??
    query?.entity ??
    [...new Set(needs?.map((need) => (need.kind === 'rows' ? need.entity : need.side)))].join(', ')
  return `${call ?? action!.type.slice('varve/'.length)} ${subject}`.trim()
}
