import { VarveError } from 'varve'
import type { Column, Table } from '#core'
import type { Scope } from './scope.js'

const TITLES = { postgres: 'PostgreSQL', sqlite: 'SQLite', mysql: 'MySQL' }

/** Refuses what the database would change or drop. */
export function cannotHold(column: Column, what: string, remedy: string, scope: Scope): never {
  const { name } = scope.ownerOf(column)
  const message = `${name}.${column.name}: ${TITLES[scope.dialect.name]} cannot hold ${what}. ${remedy}`
  throw new VarveError('unsupported', message, { entity: name, attribute: column.name })
}

/** For a database that checks such a constraint at once. A plan that counted on the deferral would fail there. */
export function cannotDefer({ table }: Table, what: string, option: string): never {
  throw new VarveError(
    'unsupported',
    `This database cannot defer ${what}, as ${table} asks. Drop the option ${option}, and Varve orders the writes around the constraint.`,
  )
}
