// Runs a SELECT. Where the dialect can, the levels of an include ride on it.
import type { Column, Entity, Side } from '#core'
import type { PackedLevel, RawRow, Run, Statement } from './dialect.js'
import { throughJoin } from './joins.js'
import type { Included, ReadAhead, Rows } from './read-ahead.js'
import { conditionsOn, type RowFilter, type Where } from './row-filter.js'
import { itemName, Parameters, type Scope } from './scope.js'

/** The levels after these are read by a later statement. */
const MOST_LEVELS = 16
const FEW_ROWS = 16

export interface Select {
  readonly statement: Statement
  /** The items that are decoded, which begin with the selected columns of an entity. */
  readonly columns: readonly Column[]
  /** How many items follow those, which the caller reads from `raw`. */
  readonly more: number
  /** The most rows that it can find, if that is known. */
  readonly mostRows?: number | undefined
  readonly below: Below | undefined
}

export interface Below {
  readonly include: Included
  readonly ahead: ReadAhead
  readonly filter: RowFilter
  /** Whether the same database holds the table of another entity. */
  canJoin(entity: Entity): boolean
}

interface Level extends Omit<PackedLevel, 'conditions'> {
  readonly side: Side
  readonly isUpward: boolean
  readonly where: Where | undefined
}

/** Nearest first. Level 0 is the root, so one at index `at` is level `at + 1`. */
function levelsOf({ include, filter, canJoin }: Below, hasFewRoots: boolean, scope: Scope): Level[] {
  const levels: Level[] = []
  const includes = [include]
  for (const [above, { branches }] of includes.entries()) {
    for (const { relation, shape } of branches) {
      const { side, target } = relation
      const hasFewAbove =
        above === 0 ? hasFewRoots : levels[above - 1]!.isUpward && levels[above - 1]!.hasFewAbove
      const level = levelOf(
        {
          side,
          isUpward: relation.kind === 'belongsTo',
          above,
          hasFewAbove,
          where: filter.of(target, relation.kind === 'belongsTo' ? { ...shape, withDeleted: true } : shape),
        },
        scope,
      )
      const { references, foreignKey } = side
      const canFollow = references.every((column, at) =>
        scope.dialect.packing!.canFollow(column, foreignKey?.columns[at] ?? column),
      )
      if (!canFollow || !canJoin(target) || shape.hidden.length > 0 || levels.length === MOST_LEVELS) continue
      levels.push(level)
      includes.push(shape)
    }
  }
  return levels
}

function levelOf(
  common: Pick<Level, 'side' | 'isUpward' | 'above' | 'hasFewAbove' | 'where'>,
  scope: Scope,
): Level {
  const { side, isUpward } = common
  const { owner, member, foreignKey } = side
  if (foreignKey === undefined) {
    const { select, own } = throughJoin(side, scope)
    const selected = [...member.selected, ...owner.key]
    return { ...common, select, selected, references: own, key: owner.key, from: owner.key }
  }
  const [target, columns, from] = isUpward
    ? [owner, side.references, foreignKey.columns]
    : [member, foreignKey.columns, side.references]
  const select = `select ${scope.wholeRow(target)} from ${scope.table(target)} t`
  return {
    ...common,
    select,
    selected: target.selected,
    references: scope.references(columns, 't'),
    key: side.references,
    from,
  }
}

function once(make: () => Rows): () => Rows {
  let rows: Rows | undefined
  return () => (rows ??= make())
}

export async function readRows(
  select: Select,
  scope: Scope,
  run: Run,
): Promise<{ rows: Rows; raw: readonly RawRow[] }> {
  const { statement, columns, more, mostRows = Infinity, below } = select
  const { packing } = scope.dialect
  const levels =
    packing === undefined || below === undefined ? [] : levelsOf(below, mostRows <= FEW_ROWS, scope)
  if (levels.length === 0) {
    const { rows: raw } = await run(statement)
    return { rows: raw.map(scope.rowDecoder(columns)), raw }
  }
  // The levels share the positions that hold text, so not those of the root's further items.
  const places = [
    Array.from({ length: columns.length + more }, (_, at) => at),
    ...levels.map(({ selected }) => selected.map((_, at) => (at < columns.length ? at : at + more))),
  ]
  const width = Math.max(...places.map((own) => own.at(-1)! + 1))
  const parameters = new Parameters(scope.dialect)
  for (const value of statement.parameters) parameters.add(value)
  const filtered = levels.map((level) => {
    const { side, isUpward, where } = level
    return {
      ...level,
      conditions: conditionsOn('t', isUpward ? side.owner : side.member, where, parameters, scope),
    }
  })
  const sql = packing!.write({ root: statement.sql, places, width, levels: filtered }, scope)
  const rawOf = places.map((): RawRow[] => [])
  const levelItem = itemName(width)
  for (const row of (await run({ ...statement, sql, parameters: parameters.values })).rows)
    rawOf[Number(row[levelItem])]!.push(row)
  const raw = rawOf[0]!
  const rows = raw.map(scope.rowDecoder(columns))
  const rowsOf = [
    () => rows,
    ...levels.map(({ selected }, at) =>
      once(() => rawOf[at + 1]!.map(scope.rowDecoder(selected, places[at + 1]))),
    ),
  ]
  levels.forEach(({ side, isUpward, where, above }, at) =>
    below!.ahead.add({ side, isUpward, where, rows: rowsOf[at + 1]!, rowsAbove: rowsOf[above]! }),
  )
  return { rows, raw }
}
