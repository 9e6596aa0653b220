// docs/soft-delete.md over plain rows. A delete has a number here, where the database has only a time.
import type { Random } from '../../random.js'

export interface Table {
  readonly name: string
  readonly isSoft: boolean
  readonly isVersioned: boolean
  /** Whether no two live rows share a `code`. */
  readonly isUnique: boolean
}

export interface Link {
  readonly column: string
  readonly child: Table
  readonly parent: Table
  readonly cascade: 'none' | 'delete' | 'orphan'
  readonly isRequired: boolean
  readonly touches: boolean
  /** It refers to the parent's `twin`, which is the negative of its id. */
  readonly isToTwin: boolean
}

export interface Row {
  readonly table: Table
  /** No two tables share one. A parent's is below its child's, so that rows form no ring. */
  readonly id: number
  parents: Record<string, number | null>
  code: number | null
  /** The deletes that may have taken it. Empty while it lives. */
  takenBy: number[]
}

export type Edit =
  | { kind: 'delete' | 'purge' | 'restore'; id: number }
  | { kind: 'code'; id: number; code: number | null }
  | { kind: 'move'; id: number; link: Link; parent: number | null }
  | { kind: 'add'; id: number; row: Row }

export const isLive = (row: Row): boolean => row.takenBy.length === 0

export class Model {
  readonly tables: Table[] = []
  readonly links: Link[] = []
  rows = new Map<number, Row>()
  #lastId = 0
  #lastDelete = 0

  constructor(private readonly random: Random) {
    for (let count = random.between(1, 4); this.tables.length < count;) {
      const [isSoft, isVersioned, isUnique] = [0.75, 0.3, 0.5].map((each) => random.chance(each))
      this.tables.push({ name: `t${this.tables.length}`, isSoft, isVersioned, isUnique } as Table)
    }
    for (let count = random.between(1, this.tables.length + 1); this.links.length < count;) {
      const ends = [random.pick(this.tables), random.pick(this.tables)]
      const [parent, child] = random.chance(0.15) ? ends : ends.sort((a, b) => a.name.localeCompare(b.name))
      const cascade = random.pick(['none', 'delete', 'delete', 'orphan', 'orphan'] as const)
      const isRequired = cascade !== 'none' && parent!.name < child!.name && random.chance(0.3)
      this.links.push({
        column: `l${this.links.length}`,
        child: child!,
        parent: parent!,
        cascade,
        isRequired,
        touches: random.chance(0.15),
        isToTwin: random.chance(0.2),
      })
    }
    for (let count = random.between(6, 16); count > 0; count--) {
      const row = this.#newRow()
      if (row !== undefined) this.rows.set(row.id, { ...row, code: row.id })
    }
  }

  #parentFor({ parent }: Link, below: number): number | null {
    const choices = [...this.rows.values()].filter(
      (row) => row.table === parent && row.id < below && (isLive(row) || this.random.chance(0.2)),
    )
    return choices.length === 0 ? null : this.random.pick(choices).id
  }

  /** Often that of a deleted row. */
  #code(): number | null {
    const rows = [...this.rows.values()].filter((row) => !isLive(row) || this.random.chance(0.1))
    return rows.length > 0 && this.random.chance(0.6) ? this.random.pick(rows).code : null
  }

  #newRow(): Row | undefined {
    const table = this.random.pick(this.tables)
    const row: Row = { table, id: ++this.#lastId, parents: {}, code: this.#code(), takenBy: [] }
    for (const link of this.links.filter(({ child }) => child === table)) {
      const parent = link.isRequired || this.random.chance(0.85) ? this.#parentFor(link, row.id) : null
      if (parent === null && link.isRequired) return undefined
      row.parents[link.column] = parent
    }
    return row
  }

  /** The edits of one flush, each of another row. */
  randomEdits(): Edit[] {
    const { random } = this
    const rows = random.shuffled([...this.rows.values()])
    const kinds = ['delete', 'delete', 'delete', 'restore', 'restore', 'restore'] as const
    return Array.from({ length: random.pick([1, 1, 2, 3, 5]) }).flatMap((): Edit[] => {
      const kind = random.pick<Edit['kind']>([
        ...kinds,
        'code',
        'move',
        'move',
        'add',
        random.pick(['add', 'purge'] as const),
      ])
      if (kind === 'add') return [this.#newRow() ?? []].flat().map((row) => ({ kind, id: row.id, row }))
      const at = rows.findIndex((row) =>
        kind === 'restore' ? !isLive(row) : isLive(row) || (kind !== 'move' && random.chance(0.3)),
      )
      if (at < 0) return []
      const { id, table } = rows.splice(at, 1)[0]!
      if (kind === 'code') return [{ kind, id, code: this.#code() }]
      if (kind !== 'move') return [{ kind, id }]
      return random
        .shuffled(this.links.filter(({ child }) => child === table))
        .slice(0, 1)
        .map((link) => ({ kind, id, link, parent: random.chance(0.5) ? null : this.#parentFor(link, id) }))
    })
  }

  childrenOf(row: Row, link: Link): Row[] {
    return [...this.rows.values()].filter(({ parents }) => parents[link.column] === row.id)
  }

  reach(root: Row, passes: (row: Row) => boolean): Row[] {
    const reached = new Set([root])
    for (const row of reached)
      for (const link of this.links.filter(({ cascade }) => cascade !== 'none'))
        for (const child of this.childrenOf(row, link)) if (passes(child)) reached.add(child)
    return [...reached]
  }

  /** Gives the row at which each new delete began, by the delete's number. */
  flush(edits: readonly Edit[]): Map<number, number> {
    this.rows = new Map([...this.rows].map(([id, row]) => [id, { ...row, parents: { ...row.parents } }]))
    const [soft, hard]: [Row[], Row[]] = [[], []]
    for (const edit of edits) {
      if (edit.kind === 'add') this.rows.set(edit.id, { ...edit.row, parents: { ...edit.row.parents } })
      const row = this.rows.get(edit.id)!
      let goes = edit.kind === 'delete' || edit.kind === 'purge'
      if (edit.kind === 'code') row.code = edit.code
      if (edit.kind === 'move') {
        const { column, cascade } = edit.link
        goes = cascade === 'orphan' && edit.parent === null && row.parents[column] !== null
        if (!goes || !row.table.isSoft) row.parents[column] = edit.parent
      }
      if (goes) (row.table.isSoft && edit.kind !== 'purge' ? soft : hard).push(row)
    }
    const restored = edits.flatMap(({ kind, id }) => {
      const root = this.rows.get(id)!
      if (kind !== 'restore') return []
      return this.reach(
        root,
        (row) =>
          !row.table.isSoft ||
          (row.takenBy.some((each) => root.takenBy.includes(each)) && !soft.includes(row)),
      )
    })
    for (const row of restored) row.takenBy = []
    for (const row of hard.flatMap((root) => this.reach(root, () => true))) this.rows.delete(row.id)
    for (const { parents } of this.rows.values())
      for (const [column, id] of Object.entries(parents)) if (!this.rows.has(id!)) parents[column] = null
    const roots = soft.filter((row) => isLive(row) && this.rows.has(row.id))
    const taken = roots.map((root) => this.reach(root, (row) => isLive(row) && !roots.includes(row)))
    return new Map(
      taken.map((rows) => {
        const number = ++this.#lastDelete
        for (const row of rows) if (row.table.isSoft) row.takenBy = [...row.takenBy, number]
        return [number, rows[0]!.id]
      }),
    )
  }

  /** The codes of the errors that a flush which ends in these rows may have. */
  refusals(): string[] {
    const rows = [...this.rows.values()]
    const codes = rows
      .filter((row) => row.table.isUnique && isLive(row) && row.code !== null)
      .map(({ table, code }) => `${table.name} ${code}`)
    const lacksParent = this.links.some(
      ({ column, isRequired }) => isRequired && rows.some(({ parents }) => parents[column] === null),
    )
    return [
      ...(new Set(codes).size < codes.length ? ['unique-violation'] : []),
      ...(lacksParent ? ['not-null-violation', 'missing-value'] : []),
    ]
  }
}
