// Looks through all orders of a scenario's writes, one statement for each row, for one that the database accepts.
import { Interpreter, keyOf, type Values, violationOf } from './interpreter.js'
import type { ForeignKey } from './layout.js'
import { described, PLACEHOLDERS, type Scenario, type Thing } from './scenario.js'

const MOST_WRITES = 8

interface Write {
  readonly thing: Thing
  readonly verb: 'insert' | 'update' | 'delete'
  readonly values: Values
  /** Runs it as a statement. A row that is gone by then is left alone. */
  run(database: Interpreter): void
}

function changesOf({ table, stored, values, parents, storedParents, cleared, goes }: Thing): Values {
  const moved = [...parents.keys()].filter((link) => parents.get(link) !== storedParents.get(link))
  const columns = Object.keys(table.columns).filter(
    (column) =>
      !table.isJoin &&
      // A new key for a row that goes would be a temporary value, which takes two flushes.
      !(goes && column === 'id') &&
      ![...cleared].some(({ columns }) => columns.includes(column)) &&
      (values[column] !== stored![column] || moved.some(({ columns }) => columns.includes(column))),
  )
  return Object.fromEntries(columns.map((column) => [column, values[column]!]))
}

/** The plainest statement for each row that the session changes. */
export function writesOf({ things }: Scenario): Write[] {
  return things.flatMap((thing) => {
    const { name, table, stored, goes } = thing
    const verb = goes === 'session' ? 'delete' : stored === undefined ? 'insert' : 'update'
    const values = verb === 'update' ? changesOf(thing) : thing.values
    if (verb === 'delete' ? stored === undefined : Object.keys(values).length === 0) return []
    const run = (database: Interpreter) =>
      database.statement(() => {
        const row = database.rows.get(name)
        if (verb === 'insert') database.insert(name, table, values)
        else if (row !== undefined && verb === 'update') database.update(row, values)
        else if (row !== undefined) database.delete(row)
      })
    return [{ thing, verb, values, run } as const]
  })
}

/** The names of the rows in an order that works. Undefined if there is none, or there are too many to try. */
export function findOrder(scenario: Scenario): string[] | undefined {
  const { layout, things, before, after } = scenario
  const writes = writesOf(scenario)
  if (writes.length > MOST_WRITES) return undefined
  const goal = described(after!, layout).join()
  // A key that the database gives cannot be written before it has done so.
  const lacksKey = ({ values }: Write, done: readonly string[]) =>
    Object.entries(values).some(
      ([column, value]) =>
        column !== 'id' && value! >= PLACEHOLDERS && !done.includes(things[value! - PLACEHOLDERS]!.name),
    )
  // A stated limit: a row does not run ahead of the new key that ON UPDATE CASCADE will hand it.
  const runsAhead = ({ thing, verb }: Write, done: readonly string[]) =>
    verb === 'update' &&
    [...thing.parents].some(
      ([link, parent]) =>
        parent?.stored !== undefined &&
        parent !== thing &&
        parent === thing.storedParents.get(link) &&
        link.onUpdate !== 'no action' &&
        keyOf(parent.values, link.references) !== keyOf(parent.stored, link.references) &&
        writes.some((write) => write.thing === parent && !done.includes(parent.name)),
    )
  const seen = new Set<string>()
  const visit = (databases: Interpreter[], done: string[]): string[] | undefined => {
    if (done.length === writes.length)
      return databases.every(({ rows }) => described(rows.values(), layout).join() === goal)
        ? done
        : undefined
    const rows = [...databases[0]!.rows.values()].map(
      ({ name, values }) => `${name} ${Object.values(values)}`,
    )
    if (seen.size === seen.add(`${done.toSorted()} ${rows.sort()}`).size) return undefined
    for (const write of writes) {
      if (done.includes(write.thing.name) || lacksKey(write, done) || runsAhead(write, done)) continue
      const next = databases.map((database) => database.copy())
      if (next.some((database) => violationOf(() => write.run(database)))) continue
      const found = visit(next, [...done, write.thing.name])
      if (found !== undefined) return found
    }
    return undefined
  }
  // An order must not count on which of two foreign keys, or of two rows, the database happens to look at first.
  const acts = ({ onDelete }: ForeignKey) => Number(onDelete === 'cascade' || onDelete === 'set null')
  const refusingFirst = layout.foreignKeys.toReversed().sort((a, b) => acts(a) - acts(b))
  const reversed = new Interpreter({ ...layout, foreignKeys: refusingFirst }, before.toReversed())
  return visit([new Interpreter(layout, before), reversed], [])
}
