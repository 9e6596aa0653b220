// A row that the session writes is stamped and moves its version, and so does each parent that it touches. No other does.
import assert from 'node:assert/strict'
import type { Interpreter } from './interpreter.js'
import { STAMP } from './layout.js'
import type { Scenario, Thing } from './scenario.js'

/** What the database deletes or clears by itself touches nothing, though the session may have loaded it instead. */
function isOwn({ goes, cleared }: Thing): boolean {
  return goes !== 'database' && cleared.size === 0
}

/** With all that they are sure to touch, or else all that they may. */
function withParents(start: readonly Thing[], isSure: boolean): Set<Thing> {
  const found = new Set(start)
  for (const thing of found) {
    const linked = [...thing.storedParents, ...(thing.goes === 'session' && isSure ? [] : thing.parents)]
    for (const [link, parent] of linked)
      if (link.touches && parent && (!isSure || isOwn(parent))) found.add(parent)
  }
  return found
}

export function checkTouches(
  { things, edits }: Scenario,
  database: Interpreter,
  upserted: readonly Thing[],
): void {
  const rows = things.filter(({ table }) => !table.isJoin)
  const differs = ({ table, stored, values }: Thing): boolean =>
    Object.keys(table.columns).some((name) => stored![name] !== values[name])
  const written = rows.filter(
    (thing) => isOwn(thing) && (thing.stored ? thing.goes === 'session' || differs(thing) : !thing.goes),
  )
  const edited = rows.filter(
    (thing) => thing.goes || !thing.stored || differs(thing) || edits.some((edit) => edit.thing === thing),
  )
  const must = withParents(written, true)
  const may = withParents([...edited, ...upserted], false)
  for (const thing of rows) {
    const { name, table, stored } = thing
    const now = database.rows.get(name)?.values
    if (now === undefined || stored === undefined) continue
    const signs = [
      ...(table.isStamped ? [now.stamp === STAMP] : []),
      ...(table.version === 'counter' ? [now.version !== stored.version] : []),
    ]
    if (must.has(thing)) {
      assert.ok(!signs.includes(false), `${name} should have been written or touched`)
      if (table.version === 'database')
        assert.notEqual(now.version, stored.version, `${name} was not touched`)
    } else if (!may.has(thing)) {
      assert.ok(!signs.includes(true), `${name} was touched for no reason`)
    }
  }
}
