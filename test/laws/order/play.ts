// Makes a scenario's edits on a session whose reads the interpreter answers.
import {
  type Action,
  createActions,
  createSession,
  plan,
  type Plan,
  reduce,
  ref,
  type Session,
  VarveError,
} from 'varve'
import type { Random } from '../random.js'
import { Interpreter, keyOf, type Row, type Values } from './interpreter.js'
import { type ForeignKey, otherEnd, type Table } from './layout.js'
import type { Edit, Scenario, Thing } from './scenario.js'
import { collectionOf, fieldsOfSubtype, schemaOf, viewColumns } from './schema.js'

interface Need {
  kind: 'rows' | 'members'
  entity: string
  keys: number[][]
  by?: string[]
  side?: string
  deep?: boolean
  hidden?: string[]
}

export class Player {
  session: Session
  /** The ref of each object that the edits have named. */
  readonly refs = new Map<Thing, string>()
  readonly #database: Interpreter

  constructor(
    readonly scenario: Scenario,
    /** The things that are upserted, each with its `by`. */
    readonly upserts: ReadonlyMap<Thing, string[]> = new Map(),
  ) {
    this.session = createSession(schemaOf(scenario.layout))
    this.#database = new Interpreter(scenario.layout, scenario.before)
  }

  #sideOf({ child, columns }: ForeignKey): string {
    return `${child.name}(${columns})`
  }

  #batch(table: Table, rows: readonly Row[], asked: readonly string[]) {
    const attributes = [
      ...Object.keys(table.columns).filter((name) => !table.hidden?.includes(name) || asked.includes(name)),
      ...(table.version ? ['version'] : []),
      ...(table.isStamped ? ['stamp', 'echo'] : []),
    ]
    return {
      entity: table.name,
      attributes,
      rows: rows.map(({ values }) => attributes.map((name) => values[name])),
    }
  }

  #answer({ kind, entity, keys, by, side, deep, hidden = [] }: Need): object {
    const database = this.#database
    const { layout } = database
    const table = layout.tables.find(({ name }) => name === entity)!
    if (kind === 'rows')
      return this.#batch(
        table,
        keys.flatMap((key) => database.where(table, by!, key.join())),
        [...hidden, ...by!],
      )
    const viewed = layout.foreignKeys.find(({ name }) => side!.startsWith(`${name}v(`))
    const link = viewed ?? layout.foreignKeys.find((each) => this.#sideOf(each) === side)!
    const rows = new Set(keys.flatMap((key) => database.where(link.child, link.columns, key.join())))
    for (const { values } of deep ? rows : [])
      for (const row of database.where(link.child, link.columns, keyOf(values, table.key))) rows.add(row)
    if (viewed !== undefined) {
      const attributes = viewColumns(link)
      const shown = [...rows].map(({ values }) => attributes.map((name) => values[name]))
      return { entity: `${link.name}v`, attributes, rows: shown }
    }
    if (!link.child.isJoin) return this.#batch(link.child, [...rows], hidden)
    const { parent, columns } = otherEnd(layout, link)
    const members = [...rows].flatMap(({ values }) =>
      database.where(parent, parent.key, keyOf(values, columns)),
    )
    const owners = [...rows].map(({ values }) => link.columns.map((name) => values[name]))
    return { ...this.#batch(parent, members, hidden), through: { entity, side, owners } }
  }

  #load(needs: Need[]): void {
    const batches = needs.map((need) => this.#answer(need))
    this.session = reduce(this.session, { type: 'varve/loaded', payload: { needs, batches } })
  }

  #withRows<T>(attempt: () => T): T {
    for (let round = 0; ; round++) {
      try {
        return attempt()
      } catch (error) {
        if (!(error instanceof VarveError) || error.code !== 'not-loaded' || round > 50) throw error
        this.#load((error as unknown as { needs: Need[] }).needs)
      }
    }
  }

  #get(thing: Thing): void {
    const { name, key } = thing.table
    this.#load([{ kind: 'rows', entity: name, by: key, keys: [key.map((column) => thing.stored![column]!)] }])
    this.refs.set(thing, this.session.lookUp(name, thing.stored as never)!)
  }

  /** Loads the rows that the edits name, and a random share of the other rows and of the collections. */
  load(random: Random): void {
    const { things, edits, layout } = this.scenario
    const share = random.pick([0, 0, 0.3, 0.7, 1])
    const named = edits.flatMap((edit) => Object.values(edit))
    for (const thing of things)
      if (
        thing.stored &&
        !thing.table.isJoin &&
        ((named.includes(thing) && !this.upserts.has(thing)) || random.chance(share))
      )
        this.#get(thing)
    for (const { table, stored } of this.refs.keys()) {
      for (const link of layout.foreignKeys) {
        if (link.parent !== table) continue
        const keys = [link.references.map((name) => stored![name]!)]
        const load = (side: string) => this.#load([{ kind: 'members', entity: table.name, side, keys }])
        if (link.collection && random.chance(share)) load(this.#sideOf(link))
        if (link.isViewed && random.chance(0.7)) load(`${link.name}v(${link.columns})`)
      }
    }
    if (random.chance(0.15)) this.session = this.session.expireAll()
  }

  /** Without the columns of another subtype. */
  ownValues(table: Table, values: Values): Values {
    const foreign = values.k === 2 ? fieldsOfSubtype(this.scenario.layout, table) : []
    return Object.fromEntries(Object.entries(values).filter(([name]) => !foreign.includes(name)))
  }

  /** The scenario's edits as actions, with refs for its new objects. */
  actions(): Action[] {
    const actions = createActions(this.session.schema) as unknown as Record<
      string,
      (...given: unknown[]) => Action
    >
    const of = (thing: Thing | null) => thing && this.refs.get(thing)
    const actionOf = (edit: Edit): Action => {
      const { thing } = edit
      switch (edit.kind) {
        case 'add':
          this.refs.set(thing, ref(thing.table.name, thing.name))
          return this.upserts.has(thing)
            ? actions.upsert!(of(thing), thing.given, { by: this.upserts.get(thing) })
            : actions.add!(of(thing), thing.given)
        case 'delete':
          return actions.delete!(of(thing))
        case 'set':
          return actions.update!(of(thing), { [edit.column]: edit.value })
        case 'move': {
          const { link, parent } = edit
          if (link.hasParentRelation) return actions.update!(of(thing), { [link.name]: of(parent) })
          const collection = collectionOf(link, thing.values.k)
          if (parent !== null) return actions.link!(of(parent), collection, of(thing))
          const former = thing.storedParents.get(link)!
          if (former !== null && !this.refs.has(former)) this.#get(former)
          return former === null ? actions.batch!([]) : actions.unlink!(of(former), collection, of(thing))
        }
        default:
          return actions[edit.kind]!(of(thing), `${edit.link.name}s`, of(edit.other))
      }
    }
    const { edits, layout } = this.scenario
    // A member that changes its list would go last, so each is then given the position that the scenario has.
    const members = new Set(
      edits.flatMap(({ kind, thing }) =>
        kind === 'move' &&
        layout.foreignKeys.some(({ child, isOrdered }) => isOrdered && child === thing.table)
          ? thing
          : [],
      ),
    )
    const found = [...this.upserts].flatMap(([thing, by]) => {
      if (thing.stored === undefined) return []
      this.refs.set(thing, ref(thing.table.name, thing.name))
      return actions.upsert!(
        of(thing),
        { ...this.ownValues(thing.table, thing.stored), version: undefined, stamp: undefined },
        { by, onConflict: 'keep' },
      )
    })
    return [
      ...found,
      ...edits.map(actionOf),
      ...[...members].map((thing) =>
        actions.update!(of(thing), { u: { ...thing.stored, ...thing.given }.u }),
      ),
    ]
  }

  /** Throws what the session refuses. */
  plan(actions: readonly Action[]): Plan {
    const batch = createActions(this.session.schema).batch(actions)
    this.session = this.#withRows(() => reduce(this.session, batch))
    return this.#withRows(() => plan(this.session))
  }
}
