import { copyJson } from '../actions/check.js'
import { checkOptions, VarveError } from '../errors.js'
import type { Model } from '../schema/model.js'
import { modelOf, type Schema } from '../schema/schema.js'
import { parseScope } from '../state/scope.js'
import { emptyState, type Settings } from '../state/state.js'
import type { Json } from '../values/json.js'
import { Mismatch } from '../values/stored.js'
import { type Session, sessionOf } from './session.js'

/** Options of {@link createSession}. */
export interface SessionOptions {
  /** Any JSON of the caller's, such as who is acting. Hooks can read it. */
  readonly info?: Json
  /** Flush before each query. The default is true. */
  readonly autoflush?: boolean
  /** Expire every object at each commit. The default is true. */
  readonly expireOnCommit?: boolean
  /** Load every row that a delete reaches, so that each gets its events. The default is false. */
  readonly loadCascades?: boolean
  /** Read all that a complete change set takes, and keep that of the last commit. It implies `loadCascades`. */
  readonly trackChanges?: boolean
  /** How many unflushed edits `undo` can take back. The default is 0. */
  readonly undoLimit?: number
  /** Whose rows it works on: a value for each attribute that entities name as their `scope`, or `'all'` for everyone's. */
  readonly scope?: 'all' | Readonly<Record<string, unknown>>
}

export const SESSION_OPTIONS = [
  'info',
  'autoflush',
  'expireOnCommit',
  'loadCascades',
  'trackChanges',
  'undoLimit',
  'scope',
]

/** With `revive`, the options come from a file, and hold values in stored form. */
export function settingsFrom(
  model: Model,
  options: SessionOptions,
  read: 'parse' | 'revive' = 'parse',
): Settings {
  checkOptions('createSession()', options, SESSION_OPTIONS)
  const scope = parseScope(model, options.scope, read)
  const {
    info,
    autoflush = true,
    expireOnCommit = true,
    trackChanges = false,
    loadCascades = false,
    undoLimit = 0,
  } = options
  if ([autoflush, expireOnCommit, trackChanges, loadCascades].some((flag) => typeof flag !== 'boolean')) {
    throw new VarveError(
      'invalid-option',
      'autoflush, expireOnCommit, loadCascades and trackChanges are booleans.',
    )
  }
  if (!Number.isInteger(undoLimit) || undoLimit < 0)
    throw new VarveError('invalid-option', 'undoLimit is a whole number, 0 or more.')
  try {
    return {
      info: info === undefined ? undefined : copyJson(info),
      autoflush,
      expireOnCommit,
      loadCascades: loadCascades || trackChanges,
      trackChanges,
      undoLimit,
      scope,
    }
  } catch (error) {
    throw error instanceof Mismatch ? new VarveError('invalid-option', `info: ${error.reason}.`) : error
  }
}

/**
 * An empty session.
 *
 * @example
 * createSession(schema, { expireOnCommit: false })
 */
export function createSession<S extends Schema>(schema: S, options: SessionOptions = {}): Session<S> {
  const model = modelOf(schema)
  return sessionOf(schema, emptyState(model, settingsFrom(model, options)))
}
