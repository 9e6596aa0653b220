// A random allow list, and a body that mostly keeps to it.
import type { Random } from '../random.js'
import { heldBy, type Row, type Rows, TENANTS } from './rows.js'
import { columnsOf, KINDS, type Relation, type Table, type World } from './world.js'

export interface List {
  [name: string]: List | true
}
export type Body = Record<string, unknown>

export interface Request {
  readonly table: Table
  /** Onto a row that the session holds, onto a new ref, or given only the entity's name. */
  readonly target: Row | 'new' | 'any'
  readonly bodies: readonly Body[]
  readonly allow: List
  readonly by: Record<string, string[]>
  readonly onUnlisted: 'refuse' | 'ignore'
}

export function randomRequest(random: Random, world: World, rows: Rows): Request {
  const table = random.pick(world.tables.filter(({ name }) => rows[name]!.length > 0))
  const allow = randomList(random, world, table, 0)
  const by = Object.fromEntries(
    world.tables.filter(() => random.chance(0.3)).map(({ name, uniques }) => [name, random.pick(uniques)]),
  )
  const writer = new BodyWriter(random, world, rows, by)
  const stored = random.shuffled(rows[table.name]!)
  const target = random.pick([stored[0]!, stored[0]!, stored[0]!, stored[0]!, 'new', 'any'] as const)
  const subjects =
    target === 'any'
      ? stored.slice(0, random.between(1, 2))
      : target !== 'new' || writer.strays()
        ? [stored[0]]
        : [undefined]
  const bodies = subjects.map((row) => writer.object(table, row, allow, undefined, 0))
  return { table, target, bodies, allow, by, onUnlisted: random.chance(0.25) ? 'ignore' : 'refuse' }
}

function randomList(random: Random, world: World, table: Table, depth: number): List {
  const list: List = {}
  for (const name of columnsOf(world, table))
    if (random.chance(name === 'name' || name === 'code' ? 0.65 : name === 'note' ? 0.3 : 0.15))
      list[name] = true
  if (table.isShown && random.chance(0.2)) list['shown'] = random.pick<List | true>([true, { name: true }])
  for (const { name, target } of table.relations) {
    if (!random.chance(depth === 0 ? 0.65 : 0.35)) continue
    if (depth === 2 || random.chance(0.4)) list[name] = true
    else if (target === table && random.chance(0.2)) list[name] = list
    else
      list[name] = Object.assign(
        randomList(random, world, target, depth + 1),
        random.chance(0.3) && { $adopt: true },
      )
  }
  return list
}

class BodyWriter {
  readonly #straying: number
  #count = 0

  constructor(
    private readonly random: Random,
    private readonly world: World,
    private readonly rows: Rows,
    private readonly by: Request['by'],
  ) {
    this.#straying = random.pick([0, 0, 0.03, 0.1])
  }

  strays(): boolean {
    return this.random.chance(this.#straying)
  }

  /** The data of a stored row, or else of a new one. */
  object(
    table: Table,
    row: Row | undefined,
    rule: List | true,
    via: Relation | undefined,
    depth: number,
  ): Body {
    const { random } = this
    const list = rule === true ? {} : rule
    const body: Body = {}
    const unique = this.by[table.name]
    const isNested = (name: string): boolean =>
      via !== undefined && via.kind !== 'belongsTo' && 'parent' in via.over && via.over.columns.includes(name)
    for (const name of columnsOf(this.world, table)) {
      if (table.key.includes(name) || (isNested(name) && !this.strays())) continue
      if (name in list ? random.chance(0.5) : this.strays()) body[name] = this.#value(table, name)
    }
    if (row === undefined) {
      for (const name of table.generated && !this.strays() ? [] : table.key)
        if (!isNested(name) || this.strays()) body[name] = this.#value(table, name)
    } else if (unique?.every((name) => rule === true || name in list) && random.chance(0.7)) {
      for (const name of unique) if (!isNested(name) || random.chance(0.5)) body[name] = row[name]
      for (const name of table.key) if (random.chance(0.1)) body[name] = this.#anyRow(table)?.[name]
    } else {
      for (const name of table.key) body[name] = row[name]
      if (rule === true && unique !== undefined && random.chance(0.4))
        body[unique[0]!] = this.#value(table, unique[0]!)
    }
    if ('kind' in body && row !== undefined && random.chance(0.8)) body['kind'] = row['kind']
    if (table.isShown && ('shown' in list || this.strays())) {
      const key = Object.fromEntries(table.key.map((name) => [name, row?.[name]]))
      body['shown'] = random.pick([null, key, { ...key, name: row?.['name'] }, { ...key, name: 'shown' }])
    }
    if (table.versioned && row !== undefined && random.chance(0.4))
      body['version'] = random.chance(0.15) ? 9 : row['version']
    for (const relation of depth < 3 ? table.relations : []) {
      const isBack = relation.over === via?.over && relation !== via
      if (relation.name in list ? random.chance(isBack ? 0.1 : 0.6) : this.strays())
        body[relation.name] = this.#related(relation, row, list[relation.name] ?? true, depth + 1)
    }
    return body
  }

  #related(relation: Relation, row: Row | undefined, rule: List | true, depth: number): Body | Body[] | null {
    const { random } = this
    const { kind, target } = relation
    const members: (Row | undefined)[] =
      row === undefined ? [] : heldBy(this.rows, relation, row).filter(() => random.chance(0.7))
    const takesAny = rule === true ? kind === 'belongsTo' || kind === 'manyToMany' : '$adopt' in rule
    const other = this.#anyRow(target)
    if (
      other !== undefined &&
      !members.includes(other) &&
      (takesAny ? random.chance(0.7) : this.strays() || this.strays())
    )
      members.push(other)
    if (rule === true ? this.strays() : random.chance(0.3)) members.push(undefined)
    const write = (member: Row | undefined): Body => this.object(target, member, rule, relation, depth)
    if (kind === 'hasMany' || kind === 'manyToMany') return members.map(write)
    return members.length === 0 ? null : write(members.at(-1))
  }

  #anyRow({ name }: Table): Row | undefined {
    return this.random.pick(this.rows[name]!)
  }

  #value(table: Table, name: string): unknown {
    const link = this.world.links.find(({ child, column }) => child === table && column === name)
    if (link !== undefined) return this.random.chance(0.25) ? null : this.#anyRow(link.parent)?.['id']
    if (name === 'gone') return this.random.pick([null, '2002-01-01T00:00:00.000Z'])
    if (name === 'kind') return this.random.pick(KINDS)
    if (name === 'tenant') return this.random.pick(TENANTS)
    return name === 'id' ? 9000 + this.#count++ : `text ${this.#count++}`
  }
}
