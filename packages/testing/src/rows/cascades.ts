// Which tables the database's foreign keys may change after a write.
import type { Reference, Table } from './tables.js'
import { changesKey, type Write } from './writes.js'

/** The tables that the references which `acts` accepts lead to, going on from those that `spreads` accepts. */
export function below(table: Table, acts: (reference: Reference) => boolean, spreads = acts): Set<Table> {
  const found = new Set<Table>()
  const open = new Set([table])
  for (const { referrers } of open) {
    for (const reference of referrers.filter(acts)) {
      found.add(reference.child)
      if (spreads(reference)) open.add(reference.child)
    }
  }
  return found
}

/** The tables that a change of a key may reach. */
export function belowKey(table: Table): Set<Table> {
  return below(
    table,
    ({ cascadesOnUpdate }) => cascadesOnUpdate,
    ({ child, columns }) => columns.some((name) => child.key.includes(name)),
  )
}

/** An ON DELETE that the schema does not state may be any. */
export function cascadeOf(write: Write): Set<Table> {
  if (changesKey(write)) return belowKey(write.table)
  if (write.kind !== 'delete' && (write.kind !== 'set' || write.values !== undefined)) return new Set()
  const acts = ({ onDelete, leftToDatabase }: Reference): boolean =>
    onDelete === undefined ? leftToDatabase !== 'never' : onDelete === 'cascade' || onDelete === 'set null'
  return below(write.table, acts, ({ onDelete }) => onDelete !== 'set null')
}
