/* eslint-disable @typescript-eslint/no-explicit-any -- the schema is known only at run time */
import fc from 'fast-check'
import { createActions, createSession, plan, reduce, ref, VarveError } from 'varve'
import { expect, test } from 'vitest'
import { keyColumns, type Layout, layouts, schemaOf } from './layout.js'
import { PROPERTY_TIMEOUT, propertySettings } from './settings.js'

const ROWS = 4
const ids = Array.from({ length: ROWS }, (_, at) => at + 1)
const keyOf = (layout: Layout, kind: number, id: number | null, prefix = '') =>
  Object.fromEntries(keyColumns(layout, kind, prefix).map((name) => [name, id]))

/** Row n of each table has row n of each parent table, and every collection is loaded. */
function storedSession(layout: Layout): any {
  let session: any = createSession(schemaOf(layout))
  layout.kinds.forEach(({ versioned }, kind) => {
    for (const id of ids) {
      const row: any = {
        ...keyOf(layout, kind, id),
        label: id,
        name: null,
        code: id,
        version: versioned ? 1 : undefined,
      }
      layout.links.forEach(({ child, parent }, at) => {
        if (child === kind) Object.assign(row, keyOf(layout, parent, id, `p${at}`))
        if (parent === kind)
          row[`children${at}`] = layout.links[at]!.single
            ? keyOf(layout, child, id)
            : [keyOf(layout, child, id)]
      })
      if (layout.join?.left === kind) row.rights = [keyOf(layout, layout.join.right, id)]
      if (layout.join?.right === kind) row.lefts = [keyOf(layout, layout.join.left, id)]
      session = session.merge(`E${kind}`, row, { load: false })
    }
  })
  return session
}

const wishes = fc.array(
  fc.tuple(
    fc.constantFrom('name', 'code', 'link', 'pair', 'delete', 'add'),
    fc.nat(11),
    fc.nat(ROWS - 1),
    fc.nat(ROWS),
  ),
  {
    minLength: 2,
    maxLength: 14,
  },
)

/** One edit for each place, so that none overwrites another. */
function independentEdits(layout: Layout, session: any, wished: [string, number, number, number][]): any[] {
  const actions: any = createActions(session.schema)
  const row = (kind: number, id: number) => session.lookUp(`E${kind}`, keyOf(layout, kind, id))
  const edits = new Map<string, unknown>()
  for (const [verb, choice, index, other] of wished) {
    const [kind, at, id] = [choice % layout.kinds.length, choice % layout.links.length, index + 1]
    const { child, parent, single } = layout.links[at]!
    const { join } = layout
    if (verb === 'name') edits.set(`name ${kind} ${id}`, actions.update(row(kind, id), { name: `n${other}` }))
    if (verb === 'code')
      edits.set(`code ${kind} ${id}`, actions.update(row(kind, id), { code: other || null }))
    if (verb === 'delete') edits.set(`delete ${kind} ${id}`, actions.delete(row(kind, id)))
    if (verb === 'link' && !single)
      edits.set(
        `link ${at} ${id}`,
        actions.update(row(child, id), { [`parent${at}`]: other === 0 ? null : row(parent, other) }),
      )
    if (verb === 'pair' && join !== undefined && other > 0) {
      edits.set(
        `pair ${id} ${other}`,
        actions[id === other ? 'unlink' : 'link'](row(join.left, id), 'rights', row(join.right, other)),
      )
    }
    if (verb === 'add') {
      const parents = layout.links.flatMap((link, each) =>
        link.child === kind && !link.single ? [[`parent${each}`, row(link.parent, id)]] : [],
      )
      const data = {
        ...keyOf(layout, kind, 10 + id),
        label: 0,
        code: other || null,
        ...Object.fromEntries(parents),
      }
      edits.set(`add ${kind} ${id}`, actions.add(ref(`E${kind}`, id), data))
    }
  }
  return [...edits.values()]
}

function outcomeOf(session: any, edits: any[]): unknown {
  try {
    return plan(edits.reduce((current, edit) => reduce(current, edit), session))
  } catch (error) {
    if (error instanceof VarveError && /^(not-null-violation|dependency-cycle)$/.test(error.code))
      return error.code
    throw error
  }
}

test('the plan does not depend on the order of independent edits', { timeout: PROPERTY_TIMEOUT }, () => {
  const property = fc.property(
    layouts,
    wishes,
    fc.infiniteStream(fc.noBias(fc.nat())),
    (layout, wished, ranks) => {
      const session = storedSession(layout)
      const edits = independentEdits(layout, session, wished)
      const shuffled = edits.map((edit) => [ranks.next().value, edit]).sort((a, b) => a[0] - b[0])
      expect(
        outcomeOf(
          session,
          shuffled.map(([, edit]) => edit),
        ),
      ).toEqual(outcomeOf(session, edits))
    },
  )
  fc.assert(property, propertySettings(500))
})
