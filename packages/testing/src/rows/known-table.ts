// A part of one table: the rows that are known, and the conditions of which all rows are.
import type { KeyValues } from '#core'
import {
  bucketOf,
  columnsDeciding,
  type Condition,
  conditionName,
  holds,
  isSame,
  meets,
  type Ordering,
  type Where,
  whereName,
} from './conditions.js'
import { looksElsewhere } from './own-sql.js'
import { type Cells, cellsFrom, identityOf, type Table, valuesIn } from './tables.js'

export interface KnownRow {
  /** It always has the key. */
  readonly cells: Cells
  /** `doubtful` may be there or not. */
  readonly state: 'there' | 'gone' | 'doubtful'
}

/** All rows that met a condition when the database was asked. */
interface Result {
  readonly condition: Condition
  /** The columns that the condition reads. */
  readonly deciding: ReadonlySet<string>
  readonly rows: readonly string[]
  /** The rows that it does not speak for. */
  readonly except: readonly string[]
  /** How many edits the table had had by then. */
  readonly edits: number
}

/** The filter under which the rows of a join table were read, which is one on the members that they lead to. */
export interface MemberFilter {
  readonly members: KnownTable
  readonly where: Where
}

/** The bucket of the rows for which a value is not known. */
const UNKNOWN = '?'

export class KnownTable {
  /** The database has answered otherwise than was known: something that the file does not show changes the table. */
  isContradicted = false
  readonly #rows = new Map<string, KnownRow>()
  /** Without `columns`, the row came, went or may have changed in any way. */
  readonly #edits: { readonly id: string; readonly columns: readonly string[] | undefined }[] = []
  readonly #results = new Map<string, Result>()
  /** Those that the results have, by their names. */
  readonly #filters = new Map<string, Where | undefined>()
  /** The names of the results whose conditions read other rows too. */
  readonly #wide = new Set<string>()
  /** By their names, the results under a {@link MemberFilter}, and for each whether no member can have come into view. */
  readonly #filtered = new Map<string, { result: Result; holdsFor(members: KnownTable): boolean }>()
  /** For each write that may have changed rows which were there, its columns. Undefined stands for any. */
  readonly #changes: (readonly string[] | undefined)[] = []
  /** A row stays in the buckets that it has left, so each is tested when it is read. */
  readonly #indexes = new Map<
    string,
    { readonly names: readonly string[]; readonly buckets: Map<string, Set<string>> }
  >()

  constructor(readonly table: Table) {}

  get rows(): KnownRow[] {
    return [...this.#rows.values()]
  }

  row(key: KeyValues): KnownRow | undefined {
    return this.#rows.get(identityOf(this.table, key))
  }

  #idOf(cells: Cells): string {
    return identityOf(this.table, valuesIn(cells, this.table.key))
  }

  #bucket(names: readonly string[], cells: Cells): string {
    if (names.some((name) => cells[name] === undefined)) return UNKNOWN
    return JSON.stringify(names.map((name) => bucketOf(this.table, name, cells[name]!)))
  }

  #file(id: string, cells: Cells, names: readonly string[], buckets: Map<string, Set<string>>): void {
    const bucket = this.#bucket(names, cells)
    buckets.set(bucket, (buckets.get(bucket) ?? new Set<string>()).add(id))
  }

  /** Notes what a row is, with no change to the table. */
  put(row: KnownRow): string {
    const id = this.#idOf(row.cells)
    this.#rows.set(id, row)
    for (const { names, buckets } of this.#indexes.values()) this.#file(id, row.cells, names, buckets)
    return id
  }

  /** Notes what a row has become. */
  edit(row: KnownRow, columns?: readonly string[]): void {
    this.#edits.push({ id: this.put(row), columns })
    if (columns !== undefined || row.state === 'doubtful') this.#changes.push(columns)
  }

  /** Any write may change what a subquery finds. */
  forgetWideResults(): void {
    for (const name of this.#wide) this.#results.delete(name)
    this.#wide.clear()
  }

  /** Notes that rows which are not known may have been given these values, and any in `others`. */
  editUnknownRows(values: Cells, others: readonly string[]): void {
    const { table } = this
    const changed = [...Object.keys(values), ...others]
    this.#changes.push(changed)
    this.#filtered.clear()
    for (const [name, { condition, deciding }] of this.#results)
      if (changed.some((column) => deciding.has(column)) && holds(table, values, condition.equal) !== false)
        this.#results.delete(name)
    if (!table.key.some((name) => Object.hasOwn(values, name))) return
    for (const { cells, state } of this.rows) {
      const key = cellsFrom(table.key, valuesIn(cells, table.key))
      if (state === 'gone' && holds(table, key, values) !== false)
        this.edit({ cells: key, state: 'doubtful' })
    }
  }

  /** The rows that have these values or may have them. */
  candidates(equal: Cells): KnownRow[] {
    const names = Object.keys(equal).sort()
    let index = this.#indexes.get(names.join())
    if (index === undefined) {
      this.#indexes.set(names.join(), (index = { names, buckets: new Map() }))
      for (const [id, { cells }] of this.#rows) this.#file(id, cells, names, index.buckets)
    }
    const ids = [this.#bucket(names, equal), UNKNOWN].flatMap((bucket) => [
      ...(index.buckets.get(bucket) ?? []),
    ])
    return [...new Set(ids)]
      .map((id) => this.#rows.get(id)!)
      .filter((row) => this.#test(row, { equal }) !== false)
  }

  #test({ cells, state }: KnownRow, { equal, where, expression }: Condition): boolean | undefined {
    const isVisible = state !== 'gone' && meets(this.table, cells, where)
    const answer = isVisible !== false && holds(this.table, cells, equal)
    return answer === true && (isVisible === undefined || state === 'doubtful' || expression !== undefined)
      ? undefined
      : answer
  }

  #filter(rows: readonly KnownRow[], condition: Condition): KnownRow[] | undefined {
    const answers = rows.map((row) => this.#test(row, condition))
    return answers.includes(undefined) ? undefined : rows.filter((_, at) => answers[at])
  }

  /** The rows that may have entered or left a result, or moved in it. */
  #unsettled({ deciding, except, edits }: Result, orderBy: Ordering = []): Set<string> {
    const matters = (name: string): boolean => deciding.has(name) || orderBy.some(([term]) => term === name)
    const edited = this.#edits.slice(edits).filter(({ columns }) => columns?.some(matters) ?? true)
    return new Set([...except, ...edited.map(({ id }) => id)])
  }

  #membersOf(result: Result): KnownRow[] | undefined {
    const unsettled = this.#unsettled(result)
    const now = this.#filter(
      [...unsettled].map((id) => this.#rows.get(id)!),
      result.condition,
    )
    return now && [...result.rows.filter((id) => !unsettled.has(id)).map((id) => this.#rows.get(id)!), ...now]
  }

  /** All rows that meet a condition, in no order. Undefined if there may be others. */
  find(condition: Condition): KnownRow[] | undefined {
    const { table } = this
    const { equal, where, expression } = condition
    const has = (names: readonly string[]): boolean => names.every((name) => equal[name] !== undefined)
    const part = (names: readonly string[]): Cells => cellsFrom(names, valuesIn(equal, names))
    const exact = this.#results.get(conditionName(table, condition))
    const found = exact && this.#membersOf(exact)
    if (found !== undefined) return found
    for (const names of [table.key, ...table.uniques].filter(
      (each) => has(each) && !valuesIn(equal, each).includes(null),
    )) {
      const candidates = this.candidates(part(names))
      const only = candidates.find((row) => this.#test(row, { equal: part(names) }))
      if (only !== undefined) return this.#filter([only], condition)
      if (
        names === table.key &&
        candidates.length === 0 &&
        this.row(valuesIn(equal, names))?.state === 'gone'
      )
        return []
    }
    const groups = [
      Object.keys(equal),
      table.key,
      ...table.references.map(({ columns }) => columns),
      ...Object.keys(equal).map((name) => [name]),
    ]
    const wider: Condition[] = groups.filter(has).map((names) => ({ equal: part(names) }))
    if (expression !== undefined) wider.unshift({ equal: {}, expression })
    for (const each of where === undefined ? wider : wider.flatMap((some) => [{ ...some, where }, some])) {
      const result = this.#results.get(conditionName(table, each))
      const members = result && this.#membersOf(result)
      const narrowed =
        members &&
        this.#filter(members, {
          equal,
          where: each.where ? undefined : where,
          expression: each.expression ? undefined : expression,
        })
      if (narrowed !== undefined) return narrowed
    }
    if (this.#results.has(conditionName(table, { equal: {} })))
      return this.#filter(this.candidates(equal), condition)
    const visible = where && this.#results.get(conditionName(table, { equal: {}, where }))
    const members = visible && this.#membersOf(visible)
    return members && this.#filter(members, { equal, expression })
  }

  /** Of the join rows that have these values, at least all whose members meet the filter. */
  findLinks(equal: Cells, { members, where }: MemberFilter): KnownRow[] | undefined {
    const known = this.#filtered.get(conditionName(this.table, { equal }) + whereName(members.table, where))
    return known?.holdsFor(members) ? this.#membersOf(known.result) : undefined
  }

  /** Takes in the answer to {@link findLinks}. */
  learnLinks(
    equal: Cells,
    { members, where }: MemberFilter,
    rows: readonly Cells[],
    except: readonly string[],
  ): void {
    const [condition, since] = [{ equal }, members.#changes.length]
    const mayReveal = (columns: readonly string[] | undefined): boolean =>
      columns?.some((name) => Object.hasOwn(where, name)) ?? true
    this.#filtered.set(conditionName(this.table, condition) + whereName(members.table, where), {
      result: this.#resultOf(
        condition,
        rows.map((cells) => this.#idOf(cells)),
        except,
      ),
      holdsFor: (now) => now === members && !members.#changes.slice(since).some(mayReveal),
    })
  }

  #resultOf(condition: Condition, rows: readonly string[], except: readonly string[]): Result {
    return {
      condition,
      deciding: columnsDeciding(this.table, condition),
      rows,
      except,
      edits: this.#edits.length,
    }
  }

  /** The rows in the order in which the database gave them to a query of this order, if that still holds for them. */
  asOrdered(rows: readonly Cells[], condition: Condition, orderBy: Ordering): Cells[] | undefined {
    const wanted = new Map(rows.map((cells) => [this.#idOf(cells), cells]))
    for (const each of [condition, { ...condition, equal: {} }]) {
      const result = this.#results.get(conditionName(this.table, each) + JSON.stringify(orderBy))
      if (result === undefined) continue
      const unsettled = this.#unsettled(result, orderBy)
      const ordered = result.rows
        .filter((id) => wanted.has(id) && !unsettled.has(id))
        .map((id) => wanted.get(id)!)
      if (ordered.length === rows.length) return ordered
    }
    return undefined
  }

  /** Takes in a row that the database gave. */
  learnRow(cells: Cells): void {
    const { table } = this
    const known = this.#rows.get(this.#idOf(cells))
    const isUnread = (name: string): boolean =>
      table.columns.get(name)?.isHidden === true && cells[name] === undefined
    const filters = [...this.#filters.values()].filter((where) => meets(table, cells, where))
    const wouldBeKnown = (names: readonly string[]): boolean =>
      filters.some((where) =>
        this.#results.has(conditionName(table, { equal: cellsFrom(names, valuesIn(cells, names)), where })),
      )
    if (known === undefined)
      this.isContradicted ||= [[], table.key, ...table.references.map(({ columns }) => columns)].some(
        wouldBeKnown,
      )
    else if (
      known.state === 'gone' ||
      Object.entries(known.cells).some(
        ([name, value]) => !isUnread(name) && !isSame(table, name, value, cells[name] ?? null),
      )
    )
      this.isContradicted = true
    const kept =
      known?.state === 'there' ? Object.entries(known.cells).filter(([name]) => isUnread(name)) : []
    this.put({ cells: { ...cells, ...Object.fromEntries(kept) }, state: 'there' })
  }

  /** Takes in that these are all the rows that meet a condition, but for `except`. Each must be known already. */
  learnResult(
    condition: Condition,
    rows: readonly Cells[],
    except: readonly string[] = [],
    orderBy?: Ordering,
  ): void {
    const name = conditionName(this.table, condition)
    const ids = rows.map((cells) => this.#idOf(cells))
    const named = new Set([...ids, ...except])
    if (condition.expression === undefined)
      this.isContradicted ||= this.candidates(condition.equal).some(
        (row) => this.#test(row, condition) && !named.has(this.#idOf(row.cells)),
      )
    this.#filters.set(whereName(this.table, condition.where), condition.where)
    const earlier = this.#results.get(name)
    const expected = earlier && except.length === 0 ? this.#membersOf(earlier) : undefined
    if (expected !== undefined)
      this.isContradicted ||=
        expected.length !== ids.length || expected.some(({ cells }) => !named.has(this.#idOf(cells)))
    const result = this.#resultOf(condition, ids, except)
    for (const each of orderBy === undefined ? [name] : [name, name + JSON.stringify(orderBy)]) {
      // A result that speaks for all rows is worth more than one that does not.
      if (except.length === 0 || !this.#results.has(each)) this.#results.set(each, result)
      if (looksElsewhere(condition.expression)) this.#wide.add(each)
    }
  }
}
