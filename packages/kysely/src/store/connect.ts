import type { Kysely } from 'kysely'
import { VarveError } from 'varve'
import { checkOptions, isPlainObject, kindOf } from '#core'
import { asKysely } from '../dialects/index.js'
import { kyselySource } from '../run/kysely-backend.js'
import { Replicas } from '../run/replicas.js'
import { Routes } from '../run/routes.js'
import { type OpenTelemetryApi, Tracing } from '../run/tracing.js'
import type { KyselyOrTransaction } from '../tables/types.js'
import { type Database, DatabaseValue } from './database.js'
import { checkFlag, checkIsolation, checkNested, countOption, type Defaults } from './options.js'

/** Options of {@link connect}. */
export interface ConnectOptions extends Defaults {
  /** For each entity that lives in another database, that database's Kysely instance. */
  readonly binds?: Readonly<Record<string, Pick<Kysely<never>, 'isTransaction'>>>
  /** Commit on several PostgreSQL, MySQL or MariaDB databases all or not at all. The name must be this application's own. */
  readonly twoPhase?: { readonly name: string }
  /** A Kysely instance for each PostgreSQL standby of the main database. Read-only transactions take them in turn. */
  readonly replicas?: readonly Pick<Kysely<never>, 'isTransaction'>[] | undefined
  /** How long a replica has to give a connection and a first answer before it is passed over. The default is 1,000. */
  readonly replicaTimeoutMs?: number | undefined
  /** The module `@opentelemetry/api`. With it, transactions, loads and flush steps are spans. */
  readonly openTelemetry?: OpenTelemetryApi | undefined
}

/**
 * Puts Varve on a Kysely instance, or inside a Kysely transaction of yours. It opens no connection yet.
 *
 * @example
 * const db = connect(kysely, { strict: true })
 */
export function connect<
  DB,
  // eslint-disable-next-line @typescript-eslint/no-unused-vars -- Callers may name both type arguments.
  Savepoints extends string[] = [],
>(kysely: KyselyOrTransaction<DB>, options: ConnectOptions = {}): Database<DB> {
  checkIsolation('connect()', options, [
    'binds',
    'twoPhase',
    'nested',
    'strict',
    'replicas',
    'replicaTimeoutMs',
    'openTelemetry',
  ])
  checkNested(options)
  checkFlag('strict', options.strict)
  const { binds = {}, twoPhase, replicas = [], replicaTimeoutMs, openTelemetry, ...defaults } = options
  if (twoPhase !== undefined) checkOptions('twoPhase', twoPhase, ['name'])
  if (!isPlainObject(binds))
    throw new VarveError('invalid-option', `binds takes Kysely instances by entity, not ${kindOf(binds)}.`)
  const bound = new Map(Object.entries(binds).map(([entity, other]) => [entity, asKysely(other)]))
  const source = kyselySource(new Routes(asKysely(kysely), bound), twoPhase)
  const timeoutMs = countOption({ replicaTimeoutMs }, 'replicaTimeoutMs', 1)
  const hasReplicas = !Array.isArray(replicas) || replicas.length > 0
  const services = {
    replicas: hasReplicas ? new Replicas(asKysely(kysely), replicas, timeoutMs) : undefined,
    tracing: openTelemetry === undefined ? undefined : new Tracing(openTelemetry),
  }
  return new DatabaseValue(source, defaults, undefined, services) as unknown as Database<DB>
}
