// The section "Request bodies" of docs/merge.md, over plain tables. It says what a request may change, not what it will.
import type { Body, List, Request } from './request.js'
import { canHold, heldBy, pairsOf, parentOf, PENDING, type Row, type Rows } from './rows.js'
import { columnsOf, type Join, type Link, type Relation, type Table, type World } from './world.js'

/** All the new rows of a table count as one. */
function nameOf(table: Table, row: Row | undefined): string {
  return (row?.['mark'] as string | null | undefined) ?? `a new ${table.name}`
}

export class Oracle {
  /** The rows that the request may write to or that those hold, and so may learn the keys of. */
  readonly own = new Set<Row>()
  /** `row attribute`, for each column that may be written and each relation that may be emptied. */
  readonly #listed = new Set<string>()
  /** `relation row target` */
  readonly #linkable = new Set<string>()
  /** `link parent`, for one-to-ones whose child may be pushed out. */
  readonly #adopted = new Set<string>()
  /** For each table, the places at which the body may make a row. */
  readonly #places = new Map<Table, ({ via: Relation; holder: string } | 'top')[]>()

  constructor(
    private readonly world: World,
    private readonly before: Rows,
    private readonly request: Request,
  ) {
    const { table, target, bodies, allow } = request
    for (const body of bodies) {
      const stored =
        target === 'any'
          ? this.#named(table, body)
          : before[table.name]!.filter(({ mark }) => target !== 'new' && mark === target['mark'])
      for (const row of stored) this.#visit(table, row, body, allow)
      if (typeof target === 'string') this.#create(table, body, allow, 'top')
    }
  }

  /** Every row that a body could mean. */
  #named(table: Table, body: Body): Row[] {
    const unique = this.request.by[table.name]?.at(-1)
    const keyIsForeign = this.world.links.some(({ child, column }) => child === table && column === 'id')
    return this.before[table.name]!.filter(
      (row) =>
        (unique !== undefined && body[unique] === row[unique]) ||
        ((body['id'] ?? null) === null
          ? keyIsForeign
          : table.key.every((part) => (body[part] ?? row[part]) === row[part])),
    )
  }

  #create(table: Table, body: Body, list: List, place: { via: Relation; holder: string } | 'top'): boolean {
    if (table.generated && (body['id'] ?? null) !== null) return false
    this.#places.set(table, [...(this.#places.get(table) ?? []), place])
    this.#visit(table, undefined, body, list)
    return true
  }

  #visit(table: Table, row: Row | undefined, body: Body, list: List): void {
    const name = nameOf(table, row)
    if (row !== undefined) this.own.add(row)
    for (const attribute of Object.keys(list)) this.#listed.add(`${name} ${attribute}`)
    for (const relation of table.relations) {
      const rule = list[relation.name]
      if (rule === undefined) continue
      const { kind, target, cascade } = relation
      const held = row === undefined ? [] : heldBy(this.before, relation, row)
      for (const other of held) this.own.add(other)
      const takesAny =
        rule === true
          ? (kind === 'belongsTo' || kind === 'manyToMany') && cascade !== 'orphan'
          : '$adopt' in rule
      for (const inner of [body[relation.name] ?? []].flat() as Body[]) {
        for (const other of this.#named(target, inner).filter((each) =>
          takesAny ? canHold(relation, each) : held.includes(each),
        )) {
          this.#linkable.add(`${relation.name} ${name} ${other['mark']}`)
          if (rule === true) continue
          if (takesAny && kind === 'belongsTo') this.#adopted.add(`${relation.name} ${other['mark']}`)
          this.#visit(target, other, inner, rule)
        }
        if (rule !== true && this.#create(target, inner, rule, { via: relation, holder: name }))
          this.#linkable.add(`${relation.name} ${name} ${nameOf(target, undefined)}`)
      }
    }
  }

  #lists(row: string, attribute: string | undefined): boolean {
    return this.#listed.has(`${row} ${attribute}`)
  }

  #mayLink({ up, down }: Link, child: string, parent: string): boolean {
    return (
      this.#linkable.has(`${up?.name} ${child} ${parent}`) ||
      this.#linkable.has(`${down?.name} ${parent} ${child}`)
    )
  }

  #mayRemove({ up, down }: Link, parent: string): boolean {
    return (
      this.#lists(parent, down?.name) ||
      (down?.kind === 'hasOne' && this.#adopted.has(`${up?.name} ${parent}`))
    )
  }

  /** What differs in `after` that the request may not change. */
  violations(after: Rows): string[] {
    const { world, before } = this
    const now = new Map(
      world.tables.flatMap(({ name }) => after[name]!.map((row) => [row['mark'], row] as const)),
    )
    const gone = new Set(
      world.tables.flatMap(({ name }) => before[name]!.filter(({ mark }) => !now.has(mark))),
    )
    const deletable = this.#deletable(gone, false)
    const rekeyed = this.#rekeyed(after, now)
    // A soft delete also passes through the rows that have no column for it.
    const passed = world.tables.flatMap(({ name, soft }) =>
      before[name]!.filter((row) => !soft || (row['gone'] === null && now.get(row['mark'])?.['gone'])),
    )
    for (const row of this.#deletable(new Set(passed), true))
      if (!row['gone']) rekeyed.add(`${row['mark']} gone`)
    return [
      ...[...gone].filter((row) => !deletable.has(row)).map(({ mark }) => `${mark} was deleted`),
      ...world.tables.flatMap((table) => [
        ...before[table.name]!.flatMap((row) =>
          gone.has(row) ? [] : this.#changes(table, row, now.get(row['mark'])!, after, gone, rekeyed),
        ),
        ...this.#additions(table, after, rekeyed),
      ]),
      ...world.joins.flatMap((join) => this.#joinChanges(join, after, now)),
    ]
  }

  /** Orphans of a listed relation, and what their delete cascades to. */
  #deletable(gone: ReadonlySet<Row>, softly: boolean): Set<Row> {
    const found = new Set<Row>()
    const each = (visit: (row: Row, relation: Relation) => void): void =>
      this.world.tables.forEach((table) =>
        table.relations.forEach((relation) =>
          this.before[table.name]!.forEach((row) => visit(row, relation)),
        ),
      )
    each((row, relation) => {
      const { kind, name, cascade, over } = relation
      const mark = row['mark'] as string
      const isGiven =
        'tables' in over
          ? this.#lists(mark, name)
          : kind === 'belongsTo'
            ? [name, ...over.columns].some((attribute) => this.#lists(mark, attribute))
            : this.#mayRemove(over, mark)
      if (cascade !== 'orphan' || !isGiven) return
      // A pending orphan is never inserted, also where a stored one would be deleted softly.
      for (const other of heldBy(this.before, relation, row))
        if (other['mark'] === PENDING ? !softly : relation.target.soft === softly) found.add(other)
    })
    // The cascade may also pass through a new row, which is then never inserted.
    const added = new Map(this.world.tables.map((table) => [table, { mark: nameOf(table, undefined) }]))
    const rowsOf = (table: Table): Row[] => [...this.before[table.name]!, added.get(table)!]
    for (let size = -1; size < found.size;) {
      size = found.size
      for (const relation of this.world.tables.flatMap(({ relations }) => relations)) {
        for (const row of relation.cascade === 'none' ? [] : rowsOf(relation.table)) {
          const isNew = row === added.get(relation.table)
          if (!found.has(row) || !(isNew || gone.has(row))) continue
          const held = isNew ? [] : heldBy(this.before, relation, row)
          for (const other of rowsOf(relation.target))
            if (held.includes(other) || this.#mayJoin(relation, row, other)) found.add(other)
        }
      }
    }
    return found
  }

  #mayJoin({ kind, over, end }: Relation, row: Row, other: Row): boolean {
    const [own, far] = [row['mark'] as string, other['mark'] as string]
    if ('tables' in over) return end === 0 ? this.#mayPair(over, own, far) : this.#mayPair(over, far, own)
    const [child, parent] = kind === 'belongsTo' ? [own, far] : [far, own]
    return this.#mayLink(over, child, parent) || over.columns.some((column) => this.#lists(child, column))
  }

  #mayMoveTo(link: Link, child: string, parent: Row): boolean {
    return (
      this.before[link.parent.name]!.includes(parent) &&
      (this.#mayLink(link, child, parent['mark'] as string) || this.#lists(child, link.column))
    )
  }

  #mayPair({ name }: Join, first: string, second: string): boolean {
    return (
      this.#linkable.has(`${name}a ${first} ${second}`) || this.#linkable.has(`${name}b ${second} ${first}`)
    )
  }

  /** `row column`, for the cells that may change because they are listed, or because a parent's key has changed. */
  #rekeyed(after: Rows, now: ReadonlyMap<unknown, Row>): Set<string> {
    const cells = new Set(this.#listed)
    for (let size = -1; size < cells.size;) {
      size = cells.size
      for (const link of this.world.links) {
        for (const row of this.before[link.child.name]!.filter(({ mark }) => now.has(mark))) {
          const [was, is] = [parentOf(this.before, link, row), parentOf(after, link, now.get(row['mark'])!)]
          if (is !== undefined && this.#mayLink(link, row['mark'] as string, nameOf(link.parent, is)))
            cells.add(`${row['mark']} ${link.column}`)
          if (was === undefined || was['mark'] !== is?.['mark']) continue
          link.parent.key.forEach((part, at) => {
            if (was[part] !== is![part] && cells.has(`${was['mark']} ${part}`))
              cells.add(`${row['mark']} ${link.columns[at]}`)
          })
        }
      }
    }
    return cells
  }

  #changes(
    table: Table,
    row: Row,
    now: Row,
    after: Rows,
    gone: ReadonlySet<Row>,
    rekeyed: ReadonlySet<string>,
  ): string[] {
    const mark = row['mark'] as string
    const changed = columnsOf(this.world, table).filter((column) => row[column] !== now[column])
    const unlisted = new Set(changed.filter((column) => !rekeyed.has(`${mark} ${column}`)))
    for (const link of this.world.links.filter(({ child }) => child === table)) {
      const [was, is] = [parentOf(this.before, link, row), parentOf(after, link, now)]
      // Where the application has appended a row itself, its position follows from what else is in the list.
      const isAppended = Object.values(row).some((value) => /^(edit|pending)/.test(String(value)))
      // So does that of a row which is restored to a position that another has.
      const isRestored = Boolean(row['gone']) && now['gone'] === null
      const isReordered =
        link.position !== undefined && row[link.position] !== now[link.position] && !isAppended && !isRestored
      const isMoved =
        was?.['mark'] !== is?.['mark'] || link.columns.some((column) => row[column] !== now[column])
      if (isReordered && !isMoved && !(is && this.#lists(nameOf(link.parent, is), link.down?.name)))
        unlisted.add(link.position!)
      // A soft-deleted orphan keeps the parent that its row has, and not one that the application was yet to write.
      const isOrphan = !row['gone'] && now['gone'] && was && this.#mayRemove(link, was['mark'] as string)
      if (isOrphan && isAppended) unlisted.delete(link.column)
      if (is !== undefined) {
        if (
          row['tenant'] === null &&
          link.columns.includes('tenant') &&
          this.#mayLink(link, mark, nameOf(link.parent, is))
        )
          unlisted.delete('tenant')
      } else if ([...gone].some((parent) => parent === was || this.#mayMoveTo(link, mark, parent))) {
        for (const column of link.columns) if (now[column] === null) unlisted.delete(column)
      } else if (
        this.#lists(mark, link.up?.name) ||
        (was !== undefined && this.#mayRemove(link, was['mark'] as string) && canHold(link.down!, row))
      ) {
        if (now[link.column] === null) unlisted.delete(link.column)
      }
    }
    return [...unlisted].map((column) => `${mark}.${column} went from ${row[column]} to ${now[column]}`)
  }

  #additions(table: Table, after: Rows, rekeyed: ReadonlySet<string>): string[] {
    const name = nameOf(table, undefined)
    const added = after[table.name]!.filter(({ mark }) => mark === null)
    const places = this.#places.get(table) ?? []
    if (added.length > places.length) return [`${added.length} rows were added to ${table.name}`]
    const links = this.world.links.filter(({ child }) => child === table)
    return added.flatMap((row) => {
      const isHeld = ({ via, holder }: { via: Relation; holder: string }): boolean =>
        !after[via.table.name]!.some((other) => nameOf(via.table, other) === holder) ||
        after[via.table.name]!.some(
          (other) => nameOf(via.table, other) === holder && heldBy(after, via, other).includes(row),
        )
      const isLinked = (column: string): boolean =>
        links.some(
          (link) =>
            link.columns.includes(column) &&
            this.#mayLink(link, name, nameOf(link.parent, parentOf(after, link, row))),
        )
      const hasGivenKind = places.some(
        (place) => row['kind'] === ((place !== 'top' && place.via.only) || 'a'),
      )
      const unlisted = columnsOf(this.world, table).filter(
        (column) =>
          row[column] !== null &&
          !(column === 'kind' && hasGivenKind) &&
          !table.key.includes(column) &&
          !this.#lists(name, column) &&
          !(column === 'gone' && rekeyed.has(`${name} gone`)) &&
          !isLinked(column),
      )
      return [
        ...(places.some((place) => place === 'top' || isHeld(place))
          ? []
          : [`${name} lies outside its holder`]),
        ...unlisted.map((column) => `${name} has a ${column}`),
      ]
    })
  }

  #joinChanges(join: Join, after: Rows, now: ReadonlyMap<unknown, Row>): string[] {
    const named = (rows: Rows): string[][] =>
      pairsOf(rows, join).map((pair) => pair.map((row, end) => nameOf(join.tables[end]!, row)))
    const [were, are] = [named(this.before), named(after)]
    const lacks = (pairs: string[][], pair: string[]): boolean =>
      !pairs.some((other) => other.join() === pair.join())
    // A join row follows a key as a child does. If its ends share the tenant, that moves both.
    const isMoved = (pair: string[]): boolean =>
      join.columns.every((columns) => columns.includes('tenant')) &&
      pair.some((mark, end) =>
        this.before[join.tables[end]!.name]!.some(
          (row) => row['mark'] === mark && row['tenant'] !== now.get(mark)?.['tenant'] && now.has(mark),
        ),
      )
    const mayGo = (pair: string[]): boolean =>
      pair.some((mark, end) => !now.has(mark) || this.#lists(mark, `${join.name}${'ab'[end]}`))
    return [
      ...are
        .filter((pair) => lacks(were, pair) && !isMoved(pair) && !this.#mayPair(join, pair[0]!, pair[1]!))
        .map((pair) => `${join.name} gained ${pair.join()}`),
      ...were
        .filter((pair) => lacks(are, pair) && !isMoved(pair) && !mayGo(pair))
        .map((pair) => `${join.name} lost ${pair.join()}`),
    ]
  }
}
