import type { PlanStep } from 'varve'
import type { Column, Join, JoinEnd, KeyValues, Side, StepOf, Table } from '#core'
import { allEqual, type Scope } from './scope.js'

export function endOf(step: StepOf<'link' | 'unlinkSet'>, scope: Scope): JoinEnd {
  return scope.entity(step.entity).sideNamed(step.side).end!
}

export interface JoinColumn {
  readonly name: string
  /** The key column whose values it holds. */
  readonly column: Column
  /** Its place among the two keys of a link row, joined. */
  readonly position: number
}

/** A column that both ends share, such as a tenant, is listed once. */
export function joinColumns({ ends }: Join): JoinColumn[] {
  const all = ends.flatMap((end) =>
    end.columns.map((name, at) => ({ name, column: end.side.owner.key[at]! })),
  )
  return all
    .map((each, position) => ({ ...each, position }))
    .filter(({ name, position }) => all.findIndex((each) => each.name === name) === position)
}

/** The rows of a step, each with a value for each of {@link joinColumns}. */
export function joinRows({ rows }: StepOf<'link'>, columns: readonly JoinColumn[]): KeyValues[] {
  return rows.map(({ key, otherKey }) => {
    const both = key.concat(otherKey) as KeyValues
    return columns.map(({ position }) => both[position]!)
  })
}

/** The table that a step writes. */
export function tableOf(step: PlanStep, scope: Scope): Table {
  return 'table' in step ? endOf(step, scope).join : scope.entity(step.entity)
}

/** Selects each member of a join table's side, and then its owner's key, which is in `own`. It lacks its WHERE. */
export function throughJoin(
  { owner, member, end }: Side,
  scope: Scope,
  columns = member.selected,
): { select: string; own: string[] } {
  const { join, position } = end!
  const [own, far] = [position, 1 - position].map((at) =>
    join.ends[at]!.columns.map((name) => `j.${scope.dialect.quote(name)}`),
  )
  const select =
    `select ${scope.wholeRow(member, columns)}, ${scope.selectList(owner.key, own!, columns.length)} from ${scope.table(join)} j ` +
    `join ${scope.table(member)} t on ${allEqual(scope.references(member.key, 't'), far!)}`
  return { select, own: own! }
}
