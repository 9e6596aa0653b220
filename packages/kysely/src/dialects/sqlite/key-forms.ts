// SQLite compares uuids, dates and times as text, and other programs write them otherwise than Varve does. A key is
// searched for in each of the usual forms, which its index can do. A key in any other form is refused when it is read.
import { type Column, Mismatch } from '#core'
import { tuple } from '../../sql/scope.js'

/** What stands between day and time, the length up to the zone if it is not that of Varve's form, and the zone. */
type Form = readonly [separator: string, width: number | undefined, zone: string]

/** Supplies the places that a shorter date or time lacks. */
const ZEROS = '0000-00-00 00:00:00.000000'
const [DAYS, MINUTES, SECONDS, MILLISECONDS, MICROSECONDS] = [10, 16, 19, 23, 26]

function combinations(widths: readonly Form[1][], zones: readonly string[]): Form[] {
  return [' ', 'T'].flatMap((separator) =>
    widths.flatMap((width) => zones.map((zone): Form => [separator, width, zone])),
  )
}

const FORMS: Partial<Record<Column['type']['kind'], readonly Form[]>> = {
  date: [
    [' ', undefined, ''],
    ...combinations([SECONDS], ['', '+00:00']),
    ...combinations([MILLISECONDS, MICROSECONDS], ['']),
    ['T', SECONDS, 'Z'],
    ['T', MILLISECONDS, 'Z'],
  ],
  timestamp: [[' ', DAYS, ''], ...combinations([undefined, MINUTES, MILLISECONDS, MICROSECONDS], [''])],
  timestamptz: combinations([undefined, MILLISECONDS, MICROSECONDS], ['', 'Z', '+00:00']),
}

export function hasForms({ type }: Column): boolean {
  return type.kind === 'uuid' || FORMS[type.kind] !== undefined
}

/** An expression for a value in Varve's form that, joined to `table`, gives it in every form. */
function inEachForm({ type }: Column, own: string, alias: string): { item: string; table: string } {
  const forms = FORMS[type.kind]
  if (forms === undefined)
    return { item: `iif(${alias}.column1, upper(${own}), ${own})`, table: `(values (0), (1)) ${alias}` }
  const [separator, zone] = [`${alias}.column1`, `${alias}.column3`]
  const width = `ifnull(${alias}.column2, length(${own}))`
  const padded = `${own} || substr('${ZEROS}', length(${own}) + 1)`
  const rows = forms.map((form) => `('${form[0]}', ${form[1] ?? 'null'}, '${form[2]}')`)
  return {
    // A form that would cut off more than zeros is that of another time.
    item: `iif(rtrim(substr(${own}, ${width} + 1), ' 0:.') = '', replace(substr(${padded}, 1, ${width}), ' ', ${separator}) || ${zone}, ${own})`,
    table: `(values ${rows.join(', ')}) ${alias}`,
  }
}

/** A condition: the references hold, in any form, the values that `given` names, which may be columns of `from`. */
export function isInAnyForm(
  references: readonly string[],
  columns: readonly Column[],
  given: readonly string[],
  from: readonly string[] = [],
): string {
  const tables = [...from]
  const items = columns.map((column, at) => {
    if (!hasForms(column)) return given[at]!
    const { item, table } = inEachForm(column, given[at]!, `varve_form${at}`)
    tables.push(table)
    return item
  })
  return `${tuple(references)} in (select ${items.join(', ')} from ${tables.join(' cross join ')})`
}

/** As `isInAnyForm`, for rows of parameters. */
export function isAmongInAnyForm(
  references: readonly string[],
  columns: readonly Column[],
  rows: readonly (readonly string[])[],
): string {
  const given = columns.map((_, at) => `varve_keys.column${at + 1}`)
  const list = `(values ${rows.map((row) => `(${row.join(', ')})`).join(', ')}) varve_keys`
  return isInAnyForm(references, columns, given, [list])
}

/** Throws unless a search for the value `stored` would find the text that was read as it. */
export function checkKeyForm({ type, definition }: Column, text: string, stored: string): void {
  if (text === stored) return
  const forms = FORMS[type.kind]
  const own = forms === undefined ? stored : stored.replace('T', ' ').replace('Z', '')
  if (text === own) return
  const padded = own + ZEROS.slice(own.length)
  const isFound =
    forms?.some(
      ([separator, width = own.length, zone]) =>
        text === padded.slice(0, width).replace(' ', separator) + zone,
    ) ??
    (text === own.toUpperCase() || /\bnocase\b/i.test(definition.sqlType ?? ''))
  if (!isFound)
    throw new Mismatch(
      `SQLite would not find the key '${text}' again in that form. Store it as '${own}', or read it as text()`,
    )
}
