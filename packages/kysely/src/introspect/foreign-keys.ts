// Foreign keys as the catalog has them, on a table or on its partitions.

/** What a foreign key does when its parent is deleted or changes its key. */
export type CatalogAction = 'no action' | 'restrict' | 'cascade' | 'set null' | 'set default'

/** A foreign key. `columns` and `parentColumns` pair up by position. */
export interface CatalogForeignKey {
  readonly name: string
  readonly columns: readonly string[]
  readonly parentSchema: string
  readonly parentTable: string
  readonly parentColumns: readonly string[]
  readonly onDelete: CatalogAction
  readonly onUpdate: CatalogAction
  readonly deferred: boolean
  /** False for a temporal one, and for one that is NOT ENFORCED. */
  readonly isPlain: boolean
  /** For one that is declared on partitions alone, how many lack it. */
  readonly partitionsWithout?: number
}

/** The same for foreign keys that pair the same columns with the same parent. */
export function identityOf({ parentSchema, parentTable, columns, parentColumns }: CatalogForeignKey): string {
  const pairs = columns.map((name, at) => JSON.stringify([name, parentColumns[at]]))
  return JSON.stringify([parentSchema, parentTable, pairs.sort()])
}

/**
 * The foreign keys that most partitions have and the table itself has not. One that few have may not hold for the
 * others' rows. An action counts only if every partition takes it, since a relation relies on it for all rows.
 */
export function sharedByPartitions(
  own: readonly CatalogForeignKey[],
  partitions: readonly (readonly CatalogForeignKey[])[],
): CatalogForeignKey[] {
  const copiesByIdentity = new Map<string, CatalogForeignKey[]>()
  for (const foreignKeys of partitions) {
    const distinct = new Map(foreignKeys.toReversed().map((each) => [identityOf(each), each]))
    for (const [identity, each] of [...distinct].reverse())
      copiesByIdentity.set(identity, [...(copiesByIdentity.get(identity) ?? []), each])
  }
  for (const each of own) copiesByIdentity.delete(identityOf(each))
  return [...copiesByIdentity.values()]
    .filter((copies) => copies.length * 2 > partitions.length)
    .map((copies) => {
      const first = copies[0]!
      const agreed = (event: 'onDelete' | 'onUpdate'): CatalogAction =>
        copies.length === partitions.length && copies.every((each) => each[event] === first[event])
          ? first[event]
          : 'no action'
      return {
        ...first,
        onDelete: agreed('onDelete'),
        onUpdate: agreed('onUpdate'),
        deferred: copies.every((each) => each.deferred),
        isPlain: copies.every((each) => each.isPlain),
        partitionsWithout: partitions.length - copies.length,
      }
    })
}
