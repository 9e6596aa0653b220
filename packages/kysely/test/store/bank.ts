// A transfer is a debit on one server and a credit on another.
import type { Kysely } from 'kysely'
import { createSession, defineSchema, entity, text } from 'varve'
import { connect } from 'varve/kysely'
import type { AnyTables } from '../../../../test/support/engines.js'

export const ledger = defineSchema({
  Debit: entity('debit', { id: text().primaryKey() }),
  Credit: entity('credit', { id: text().primaryKey() }),
})

export function bank(main: Kysely<AnyTables>, other: Kysely<AnyTables>, name = 'bank') {
  return connect(main, { binds: { Credit: other }, twoPhase: { name } })
}

export function transfer(id: string) {
  return createSession(ledger).add('Debit', { id }).add('Credit', { id })
}
