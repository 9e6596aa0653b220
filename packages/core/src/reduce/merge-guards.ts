// What a merge refuses of data from outside, once it knows which objects the data stands for.
import type { DraftValues, MergePayload } from '../actions/action.js'
import { faultAt } from '../actions/paths.js'
import type { ErrorCode } from '../errors.js'
import { storedKey } from '../state/identity.js'
import { describeObject, lookUpRef } from '../state/refs.js'
import { NOT_OWN_VALUE } from '../state/scope.js'
import type { State } from '../state/state.js'
import type { Tracked } from '../state/tracked.js'
import { sameValue, type Stored } from '../values/stored.js'
import type { DraftMatch } from './merge-match.js'
import { attributeLeavingScope } from './scope.js'

export interface Matched {
  readonly payload: MergePayload
  readonly matches: readonly DraftMatch[]
}

export const DIFFERENT_COPIES = 'the data holds this object twice, with different values for it.'

export function refuse(
  { payload, matches }: Matched,
  index: number,
  code: ErrorCode,
  attribute: string | undefined,
  problem: string,
): never {
  throw faultAt(payload, index, { code, entity: matches[index]!.entity, attribute, problem })
}

/** With an allow list, a new ref never stands for a stored row. */
export function checkRootIsNew(state: State, matched: Matched): void {
  const { ref, objects } = matched.payload
  const { entity, object } = matched.matches[0]!
  if (
    object === undefined ||
    !objects[0]!.mustBelong ||
    ref === undefined ||
    lookUpRef(state, ref) !== undefined
  )
    return
  const problem =
    'a row with this key exists. With allow, a new ref stands for a new object: to change a row, merge onto it.'
  refuse(matched, 0, 'not-allowed', entity.key[0]!.name, problem)
}

/** The refusal names the place in the data, and no key that the data may lack. */
export function checkScope(state: State, matched: Matched, index: number, values: DraftValues): void {
  const attribute = attributeLeavingScope(state, matched.matches[index]!.object!, values)
  if (attribute !== undefined) refuse(matched, index, 'out-of-scope', attribute, NOT_OWN_VALUE)
}

/** `isStranger` says that the row may be another owner's, whose key only data that gave it may be told. */
export function checkVersion(
  { payload, matches }: Matched,
  index: number,
  object: Tracked,
  isStranger: boolean,
): void {
  const { entity } = matches[index]!
  const { version } = entity
  if (version === undefined) return
  const { cells } = matches[index]!
  const { values } = payload.objects[index]!
  const [given, stored] = [cells[version.index], object.stored?.[version.index]]
  if (
    given === undefined ||
    stored === undefined ||
    sameValue(version.codec, given as Stored, stored as Stored)
  )
    return
  const isNamed = !isStranger || entity.key.every(({ name }) => Object.hasOwn(values, name))
  throw faultAt(payload, index, {
    code: 'stale-data',
    entity,
    attribute: version.name,
    ...(isNamed && { key: storedKey(object) }),
    problem: `${isNamed ? describeObject(object) : 'it'} has changed since this data was read. Read it again and repeat the edit.`,
  })
}
