// Laws that hold for every session, whatever led to it.
/* eslint-disable @typescript-eslint/no-explicit-any -- the schema is known only at run time */
import { expect } from 'vitest'
import { keyColumns, type Layout } from './layout.js'

/** All that can be seen of a session's objects, worked out anew on each call. */
export function portrait(session: any, layout: Layout): unknown {
  return [...session.identityMap, ...session.new].map((held: string) => {
    const kind = Number(held[1])
    const relations = layout.links.flatMap(({ child, parent }, at) => [
      ...(child === kind ? [`parent${at}`] : []),
      ...(parent === kind ? [`children${at}`] : []),
    ])
    const attributes = ['id', 'name', 'code', ...relations, ...(layout.join?.left === kind ? ['rights'] : [])]
    return [
      held,
      session.stateOf(held),
      session.isExpired(held),
      attributes.map((name) => session.history(held, name)),
    ]
  })
}

export function expectBothSidesToAgree(session: any, layout: Layout): void {
  const trusted = (kind: number): any[] =>
    session.readAll(`E${kind}`).filter((object: any) => !session.isExpired(object))
  const held = (object: any, relation: string): string[] => {
    const { added, unchanged } = session.history(object, relation)
    return [...added, ...unchanged]
  }
  const agree = (one: any, relation: string, other: any, inverse: string): void =>
    expect(held(one, relation).includes(session.refOf(other)), `${relation} and ${inverse}`).toBe(
      held(other, inverse).includes(session.refOf(one)),
    )
  layout.links.forEach((link, at) => {
    for (const child of trusted(link.child)) {
      for (const parent of trusted(link.parent)) {
        agree(child, `parent${at}`, parent, `children${at}`)
        if (!held(child, `parent${at}`).includes(session.refOf(parent))) continue
        for (const name of keyColumns(layout, link.parent)) expect(child[`p${at}${name}`]).toBe(parent[name])
      }
    }
  })
  if (layout.join === undefined) return
  for (const left of trusted(layout.join.left))
    for (const right of trusted(layout.join.right)) agree(left, 'rights', right, 'lefts')
}
