import type { Column, ForeignKey } from '../schema/model.js'

const known = new WeakMap<ForeignKey, readonly Column[]>()

/** The columns that an allow list gives along with a link. The link only shares the others, as it does a tenant. */
export function ownColumns(foreignKey: ForeignKey): readonly Column[] {
  let own = known.get(foreignKey)
  if (own === undefined) known.set(foreignKey, (own = chooseOwn(foreignKey)))
  return own
}

/** The columns that neither the row's key nor another link has, and that an unlink clears. */
export function unsharedColumns({ columns, cleared }: ForeignKey): Column[] {
  return columns.filter(
    (column) =>
      column.foreignKeys.length === 1 &&
      (columns.length === 1 || (!column.isKey && cleared.includes(column))),
  )
}

/** A schema does not say which of (tenant, projectId) is the tenant, so the names must. In doubt a link has just one. */
function chooseOwn(foreignKey: ForeignKey): readonly Column[] {
  const { columns, parent, references, toParent } = foreignKey
  const candidates = unsharedColumns(foreignKey)
  if (candidates.length <= 1) return candidates
  const referenced = (column: Column): Column => references[columns.indexOf(column)]!
  const prefixes = [toParent?.name ?? parent.name, parent.name].map((name) => name.toLowerCase())
  const named = candidates.filter((column) =>
    prefixes.some(
      (prefix) => column.name.toLowerCase().startsWith(prefix) && isWordEnd(column.name, prefix.length),
    ),
  )
  if (named.length > 0) return named
  return [
    candidates.findLast(
      (column) => referenced(column).name === 'id' || referenced(column).definition.generated,
    ) ??
      candidates.findLast((column) => column.name !== referenced(column).name) ??
      candidates.at(-1)!,
  ]
}

function isWordEnd(name: string, at: number): boolean {
  return !/[a-z]/.test(name[at] ?? '')
}
