// Runs a plan over `item` and its join table with one plain statement for each row.
import type { Plan } from 'varve'
import type { Row } from './bench.js'

/** What the `onWrite` function gives. */
export const STAMP = 5

type Query = (text: string) => Promise<Row[]>

/** Throws if a row is stale, or if the database refuses a statement. */
export async function runRowByRow(
  { steps }: Plan,
  join: string,
  isPostgres: boolean,
  query: Query,
): Promise<void> {
  const names = new Map<string, unknown>()
  const literal = async (value: unknown, column = ''): Promise<string> => {
    if (value === null || typeof value === 'number') return String(value)
    if (typeof value === 'string') return `'${value}'`
    const { $varve, by, ref } = value as { $varve: string; by?: number; ref: string }
    if ($varve === 'onWrite') return String(STAMP)
    if (by !== undefined) return `${column} + ${by}`
    return String((await query(`select id from item where name = '${names.get(ref)}'`))[0]!.id)
  }
  const cells = async (values: object): Promise<[string, string][]> => {
    const pairs: [string, string][] = []
    for (const [name, value] of Object.entries(values))
      pairs.push([name === 'parentId' ? 'parent_id' : name, await literal(value, name)])
    return pairs
  }
  const exists = async (from: string): Promise<boolean> =>
    (await query(`select 1 as one from ${from}`)).length > 0

  for (const step of steps) {
    if (step.kind === 'insert' || step.kind === 'upsert') {
      const found = []
      for (const row of step.rows) {
        const { ref, values } = row
        const pairs = await cells(values)
        const insert = `insert into item (${pairs.map(([name]) => name)}) values (${pairs.map(([, value]) => value)})`
        if ('overwrite' in row && (await exists(`item where id = ${values.id}`))) {
          // A policy checks the row that is offered, though it is not inserted.
          if (isPostgres) await query(`${insert} on conflict (id) do nothing`)
          found.push(row)
          continue
        }
        names.set(ref, values.name)
        await query(insert)
      }
      for (const { values, overwrite, touch } of found) {
        const [held] = await query(`select * from item where id = ${values.id}`)
        const changes = overwrite.flatMap((name) =>
          values[name] === held![name] ? [] : [[name, values[name]]],
        )
        const assignments = (await cells(Object.fromEntries(changes))).map((pair) => pair.join(' = '))
        if ('stamp' in values) assignments.push(`stamp = ${STAMP}`)
        if (changes.length > 0 || touch)
          await query(`update item set ${[...assignments, 'version = version + 1']} where id = ${values.id}`)
      }
    } else if (step.kind === 'update' || step.kind === 'delete') {
      for (const row of step.rows) {
        const where = `where id = ${await literal(row.key[0])}${row.version === undefined ? '' : ` and version = ${row.version}`}`
        if (!(await exists(`item ${where}`)) && !('certain' in step)) throw new Error(`stale ${where}`)
        const assignments =
          'values' in row ? (await cells(row.values)).map((pair) => pair.join(' = ')) : undefined
        await query(assignments ? `update item set ${assignments} ${where}` : `delete from item ${where}`)
      }
    } else if (step.kind === 'link' || step.kind === 'unlink') {
      for (const { key, otherKey } of step.rows) {
        const keys = [await literal(key[0]), await literal(otherKey[0])]
        const [item, tag] = step.entity === 'Item' ? keys : keys.toReversed()
        const pair = `${join} where item_id = ${item} and tag_id = ${tag}`
        if (step.kind === 'unlink') await query(`delete from ${pair}`)
        else if (!(await exists(pair))) await query(`insert into ${join} values (${item}, ${tag})`)
      }
    } else if (step.kind === 'unlinkSet' && 'keys' in step.owners) {
      for (const [id] of step.owners.keys)
        await query(`delete from ${join} where item_id = ${await literal(id)}`)
    } else {
      throw new TypeError(`Every row is loaded, and yet the plan has a ${step.kind}.`)
    }
  }
}
