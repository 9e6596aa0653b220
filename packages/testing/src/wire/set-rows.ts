// A flush may write rows that nobody has read. With its edits in another order it may have to load them, so a recording does.
import type { Plan } from 'varve'
import { type KeyValues, type Model, namesOf, type Need, type RowBatch, type RowSet } from '#core'

/** Reads the rows of each set that a plan writes. */
export async function readSets(
  { steps }: Plan,
  model: Model,
  fetch: (needs: readonly Need[]) => Promise<RowBatch[]>,
): Promise<void> {
  const read = new Map<string, readonly KeyValues[]>()
  const membersOf = async (
    owner: string,
    owners: readonly KeyValues[],
    child: string,
    via: readonly string[],
    deep: boolean,
    where: Need['where'],
  ): Promise<KeyValues[]> => {
    if (owners.length === 0) return []
    const side = model
      .entityNamed(owner)
      .sides.find(
        ({ foreignKey }) =>
          foreignKey?.child.name === child && namesOf(foreignKey.columns).join() === via.join(),
      )!
    const { softDelete } = side.member
    const batches = await fetch([
      {
        kind: 'members',
        entity: owner,
        side: side.id,
        keys: owners,
        ...(deep && { deep }),
        ...(where && { where }),
        ...(softDelete && where?.[softDelete.name] === undefined && { withDeleted: true }),
      },
    ])
    return batches.flatMap(({ attributes, rows }) =>
      rows.map((row) => side.member.key.map(({ name }) => row[attributes.indexOf(name)]!)),
    )
  }
  const keysOf = async (set: RowSet): Promise<readonly KeyValues[]> => {
    if ('keys' in set) return set.keys
    const { entity, via, of, tree, where } = set
    const name = JSON.stringify(set)
    if (!read.has(name)) {
      const children = await membersOf(of.entity, await keysOf(of), entity, via, false, where)
      read.set(name, [
        ...children,
        ...(tree === undefined ? [] : await membersOf(entity, children, entity, tree, true, where)),
      ])
    }
    return read.get(name)!
  }
  for (const step of steps) if ('set' in step) await keysOf(step.set)
}
