// A place in the write-ahead log of a PostgreSQL cluster, and the text in which it travels.
import { VarveError } from 'varve'
import { kindOf } from '#core'

export interface LogPosition {
  /** The system identifier, which a primary shares with its standbys. */
  readonly cluster: bigint
  /** It grows with each failover, after which one offset names different records on the old primary and the new. */
  readonly timeline: bigint
  readonly offset: bigint
}

const VERSION = 1
const TOKEN = new RegExp(`^${VERSION}${'\\.([0-9a-f]{1,16})'.repeat(3)}$`)
const CLUSTER = 'to_hex((select system_identifier from pg_control_system()))'

function tokenSql(timeline: string, lsn: string): string {
  return `'${VERSION}.' || ${CLUSTER} || '.' || ${timeline} || '.' || to_hex((${lsn} - '0/0')::bigint)`
}

/** No replica ever reaches it, so a read with it goes to the primary. */
export const ONLY_THE_PRIMARY = `${VERSION}.0.0.0`

/** The insert position, since an asynchronous commit is not yet written or flushed when it returns. */
export const TOKEN_OF_PRIMARY = `select ${tokenSql('lower(left(pg_walfile_name(lsn), 8))', 'lsn')} as c0 from pg_current_wal_insert_lsn() lsn`

/** It gives no row on a server that is no standby. The timeline may be behind, which only sends reads elsewhere. */
export const TOKEN_OF_STANDBY = `select ${tokenSql(
  'to_hex(greatest((select timeline_id from pg_control_checkpoint()), (select min_recovery_end_timeline from pg_control_recovery())))',
  'pg_last_wal_replay_lsn()',
)} as c0 where pg_is_in_recovery()`

export function parseToken(token: unknown): LogPosition {
  const parts = typeof token === 'string' ? TOKEN.exec(token) : null
  if (parts === null) {
    const given = typeof token === 'string' ? 'this text' : kindOf(token)
    throw new VarveError('invalid-option', `after takes a token that db.commitToken() gave, not ${given}.`)
  }
  const [cluster, timeline, offset] = parts.slice(1).map((digits) => BigInt(`0x${digits}`))
  return { cluster: cluster!, timeline: timeline!, offset: offset! }
}

export function hasReached(replayed: LogPosition, wanted: LogPosition): boolean {
  return (
    replayed.cluster === wanted.cluster &&
    replayed.timeline >= wanted.timeline &&
    replayed.offset >= wanted.offset
  )
}
