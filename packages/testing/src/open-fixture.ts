import { fileURLToPath } from 'node:url'
import { type EntityName, type Schema, VarveError } from 'varve'
import type { Database } from 'varve/kysely'
import { checkOptions, type ColumnName, kindOf, modelOf, quoteName, type Values } from '#core'
import { asKysely, DatabaseValue, scopeOf } from '#kysely'
import { checkSchema } from './compare/schema.js'
import { readRecording } from './format/file.js'
import type { Match, Recording } from './format/steps.js'
import { HiddenColumns } from './tape/hidden-columns.js'
import { Player } from './tape/player.js'
import { Recorder } from './tape/recorder.js'
import { Redactor } from './tape/redactor.js'
import { redactedColumns } from './tape/stand-ins.js'
import { type Parts, tapedDatabase } from './wire/database.js'
import { LiveListeners } from './wire/live-listeners.js'
import { Run } from './wire/run.js'

/** Options of {@link openFixture} and {@link fixtureDatabase}. */
export interface FixtureOptions<S extends Schema, DB = unknown> {
  readonly schema: S
  /** Gives the live database. It is called only to record or to verify. */
  readonly database: () => Database<DB> | Promise<Database<DB>>
  /**
   * `auto`, the default, records if the file is missing or `VARVE_UPDATE=1`, verifies if `VARVE_VERIFY=1`, and
   * otherwise replays. It never records when `CI` is set.
   */
  readonly mode?: 'auto' | 'record' | 'replay' | 'verify' | undefined
  /**
   * `writes` answers each read from the rows that the recording knew, and compares what each transaction wrote in the
   * end. `steps`, the default, also compares your actions and queries, in order.
   */
  readonly match?: 'writes' | 'steps' | undefined
  /**
   * The columns whose values stay out of the file, beside the hidden ones that no read includes. A function makes the
   * stand-in for the nth distinct value.
   */
  readonly redact?: {
    readonly [E in EntityName<S>]?: {
      readonly [A in ColumnName<S, E>]?: boolean | ((number: number) => Values<S, E>[A])
    }
  }
}

/** A run that is being recorded, replayed or verified. */
export interface Fixture<DB = unknown> {
  /** Use it in place of the live database. */
  readonly db: Database<DB>
  /** What it is doing, with `auto` decided. */
  readonly mode: 'record' | 'replay' | 'verify'
  /** Writes the file, or rejects unless the run repeated all of it. */
  close(): Promise<void>
  /** Ends a run that failed: nothing is written and nothing is checked. */
  discard(): void
}

function isSet(name: string): boolean {
  return !['', '0', 'false'].includes(process.env[name]?.toLowerCase() ?? '')
}

/** The recording to follow, or undefined to make one. */
async function recordingFor(file: string, mode: string): Promise<Recording | undefined> {
  const mayRecord = mode === 'auto' && !isSet('CI')
  if (mode === 'record' || (mayRecord && isSet('VARVE_UPDATE'))) return undefined
  const recording = await readRecording(file)
  if (recording !== undefined || mayRecord) return recording
  const reason = mode === 'auto' ? 'Nothing is recorded when CI is set' : `The mode is '${mode}'`
  throw new VarveError(
    'not-found',
    `There is no fixture ${file}. ${reason}: record it on your machine, and commit it.`,
  )
}

function checkRedacted(file: string, { redacted = [] }: Recording, redactor: Redactor): void {
  const [was, is] = [redacted, [...redactor.columns.values()].map(({ label }) => label)].map(
    (labels) => labels.toSorted().join(', ') || 'nothing',
  )
  if (was === is) return
  const message = `${file} redacts ${was}, and the redact option asks for ${is}. Record it again with VARVE_UPDATE=1.`
  throw new VarveError('replay-divergence', message)
}

async function liveParts(
  database: () => unknown,
  schema: Schema,
): Promise<ReturnType<typeof DatabaseValue.partsOf>> {
  const live = await database()
  if (live instanceof DatabaseValue) return DatabaseValue.partsOf(live, schema)
  throw new VarveError(
    'invalid-option',
    `database must give the result of connect(kysely), not ${kindOf(live)}.`,
  )
}

/** What {@link openFixture} has made of its arguments. */
interface Setting {
  readonly file: string
  readonly schema: Schema
  readonly database: () => unknown
  readonly match: Match
  readonly redactor: Redactor
  readonly hidden: HiddenColumns
}

async function startRecording({
  file,
  schema,
  database,
  match,
  redactor,
  hidden,
}: Setting): Promise<[Run, Parts]> {
  const model = modelOf(schema)
  const { source, defaults, listeners: live } = await liveParts(database, schema)
  const recorder = new Recorder(file, model, redactor, hidden, {
    dialect: scopeOf(asKysely(source.identity), model).dialect.name,
    ...(match === 'writes' && { match }),
    ...(source.isJoined && { joined: true }),
    ...(Object.values(defaults).some(Boolean) && { defaults }),
  })
  const listeners = new LiveListeners(live, recorder.refuse)
  const run = new Run(recorder, {
    match,
    surroundings: recorder.surroundings,
    checkCaller: () => listeners.checkNotActing(),
  })
  return [run, { source, defaults, listeners, isJoined: source.isJoined }]
}

async function startPlaying(
  { file, schema, database, match, redactor, hidden }: Setting,
  recording: Recording,
  isLive: boolean,
): Promise<[Run, Parts]> {
  const model = modelOf(schema)
  redactor.add(hidden.redacted(recording.redacted ?? []))
  checkRedacted(file, recording, redactor)
  checkSchema(file, recording, model, match)
  const player = new Player(file, recording, model, { match, redactor, isLive })
  if (!isLive)
    return [
      new Run(player, { match, script: player }),
      { defaults: recording.defaults, isJoined: recording.joined === true },
    ]
  const live = await liveParts(database, schema)
  return [new Run(player, { match }), { ...live, isJoined: live.source.isJoined }]
}

/**
 * Opens a fixture file, to record a run against a real database or to replay it with none.
 * In a test, {@link fixtureDatabase} also closes it.
 *
 * @example
 * const fixture = await openFixture('sync.json', { schema, database: () => connect(kysely), match: 'writes' })
 * await sync(fixture.db)
 * await fixture.close()
 */
export async function openFixture<S extends Schema, DB = unknown>(
  file: string | URL,
  options: FixtureOptions<S, DB>,
): Promise<Fixture<DB>> {
  checkOptions('openFixture()', options, ['schema', 'database', 'mode', 'match', 'redact'])
  const { schema, database, mode = 'auto', match = 'steps' } = options
  const path = file instanceof URL ? fileURLToPath(file) : file
  if (typeof path !== 'string' || path === '')
    throw new VarveError(
      'invalid-value',
      `A fixture needs the path or the URL of its file, not ${quoteName(path)}.`,
    )
  if (!['auto', 'record', 'replay', 'verify'].includes(mode))
    throw new VarveError(
      'invalid-option',
      `mode is 'auto', 'record', 'replay' or 'verify', not ${quoteName(mode)}.`,
    )
  if (match !== 'steps' && match !== 'writes')
    throw new VarveError('invalid-option', `match is 'writes' or 'steps', not ${quoteName(match)}.`)
  if (typeof database !== 'function')
    throw new VarveError(
      'invalid-option',
      'Write it as database: () => connect(kysely), so that a replay needs none.',
    )
  const model = modelOf(schema)
  const redactor = new Redactor(model, redactedColumns(model, options.redact))

  const recording = await recordingFor(path, mode)
  const isVerifying = mode === 'verify' || (mode === 'auto' && isSet('VARVE_VERIFY'))
  const hidden = new HiddenColumns(model, options.redact)
  const setting = { file: path, schema, database, match, redactor, hidden }
  const [run, parts] = await (recording === undefined
    ? startRecording(setting)
    : startPlaying(setting, recording, isVerifying))
  const db = tapedDatabase(schema, run, parts)

  let closing: Promise<void> | undefined
  const end = (finish: () => Promise<void>): Promise<void> => {
    run.end()
    return (closing ??= finish())
  }
  return {
    db: db as Database<DB>,
    mode: recording === undefined ? 'record' : isVerifying ? 'verify' : 'replay',
    close: () => end(() => run.tape.finish()),
    discard: () => void end(async () => undefined),
  }
}
