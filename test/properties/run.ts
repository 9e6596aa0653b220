// Plays random moves on a store and on the model side by side.
/* eslint-disable @typescript-eslint/no-explicit-any -- the schema is known only at run time */
import fc from 'fast-check'
import type { Kysely } from 'kysely'
import { createActions, createSession, ref, type Schema, VarveError } from 'varve'
import { connect } from 'varve/kysely'
import { expect } from 'vitest'
import type { AnyTables } from '../support/engines.js'
import { keyColumns, type Layout } from './layout.js'
import { flushed, rowsOf, setParent, type Thing, type World } from './model.js'

const WEIGHTS = {
  add: 5,
  name: 2,
  code: 3,
  link: 6,
  unlink: 3,
  delete: 4,
  pair: 3,
  unpair: 2,
  rekey: 1,
  load: 2,
  prune: 1,
  flush: 2,
  commit: 2,
  rollback: 1,
  savepoint: 1,
  release: 1,
  undo: 2,
}

export interface Move {
  readonly kind: keyof typeof WEIGHTS
  /** Each picks one of the choices that there are when the move is played. */
  readonly picks: readonly number[]
}

const picks = fc.array(fc.nat(59), { minLength: 8, maxLength: 8 })
const moveOf = (kinds: Move['kind'][]): fc.Arbitrary<Move> =>
  fc.record({
    kind: fc.constantFrom(...kinds.flatMap((kind) => Array<Move['kind']>(WEIGHTS[kind]).fill(kind))),
    picks: fc.noBias(picks),
  })

export const seedMoves = fc.array(moveOf(['add', 'add', 'pair', 'link']), { maxLength: 30, size: 'max' })
export const moves = fc.array(fc.noBias(moveOf(Object.keys(WEIGHTS) as Move['kind'][])), {
  maxLength: 24,
  size: 'max',
})

/** `lazy` loads only what a move names; `eager` loads everything before each move. */
export type Loading = 'lazy' | 'eager'

export class Run {
  world: World = { things: [], pairs: [] }
  /** The world at the last commit, then at each open savepoint. */
  #marks: World[] = [structuredClone(this.world)]
  #labels = 0
  /** The key of each stored thing. */
  #keys = new Map<number, object>()
  readonly #refs = new Map<number, string>()
  #store: any
  readonly #actions: any

  constructor(
    private readonly layout: Layout,
    private readonly schema: Schema,
    private readonly kysely: Kysely<AnyTables>,
  ) {
    this.#actions = createActions(schema)
    this.reopen()
  }

  get session(): any {
    return this.#store.getState()
  }

  reopen(expireOnCommit = true): void {
    this.#store = connect(this.kysely).open(createSession(this.schema, { autoflush: false, expireOnCommit }))
    this.#refs.clear()
  }

  /** Empties the tables, with plain SQL. */
  async clear(): Promise<void> {
    const { kinds, links, join } = this.layout
    if (join !== undefined) await this.kysely.deleteFrom('pair').execute()
    for (const [at, { child, parent, required }] of links.entries()) {
      const cleared = Object.fromEntries(
        keyColumns(this.layout, parent, `p${at}`).map((name) => [name, null]),
      )
      if (!required) await this.kysely.updateTable(`e${child}`).set(cleared).execute()
    }
    for (const kind of [...kinds.keys()].reverse()) await this.kysely.deleteFrom(`e${kind}`).execute()
  }

  async close(): Promise<void> {
    await this.#store.close()
  }

  async #handle({ label, kind }: Thing): Promise<string> {
    const known = this.#refs.get(label)
    if (known !== undefined && this.session.has(known)) return known
    this.#refs.set(label, this.#refOf(await this.#store.get(`E${kind}`, this.#keys.get(label))))
    return this.#refs.get(label)!
  }

  #refOf(object: unknown): string {
    return this.session.refOf(object)
  }

  #relationsOf(kind: number): string[] {
    const { links, join } = this.layout
    return [
      ...links.flatMap(({ child, parent }, at) => [
        ...(child === kind ? [`parent${at}`] : []),
        ...(parent === kind ? [`children${at}`] : []),
      ]),
      ...(join?.left === kind ? ['rights'] : []),
      ...(join?.right === kind ? ['lefts'] : []),
    ]
  }

  /** Loads a thing's relations, and checks that they are the model's. */
  async #load(thing: Thing, relations: readonly string[]): Promise<void> {
    const read = await this.#store.load(
      await this.#handle(thing),
      Object.fromEntries(relations.map((name) => [name, true])),
    )
    expect({ name: read.name, code: read.code }).toEqual({ name: thing.name, code: thing.code })
    const { things, pairs } = this.world
    for (const name of relations) {
      const at = Number(name.replace(/\D/g, ''))
      let expected: (number | null | undefined)[] = pairs.flatMap(([left, right]) =>
        name === 'rights' ? (left === thing.label ? [right] : []) : right === thing.label ? [left] : [],
      )
      if (name.startsWith('parent')) expected = [thing.parents[at]].filter((label) => label !== null)
      if (name.startsWith('children'))
        expected = things.filter(({ parents }) => parents[at] === thing.label).map(({ label }) => label)
      const seen = [read[name] ?? []]
        .flat()
        .filter(
          (other: any) => !this.session.wasDeleted(other) && this.session.stateOf(other) !== 'transient',
        )
      expect(seen.map((other: any) => other.label).sort(), `${name} of ${thing.label}`).toEqual(
        expected.sort(),
      )
    }
  }

  async play({ kind, picks }: Move, loading: Loading): Promise<void> {
    const { layout, world } = this
    const [store, actions] = [this.#store, this.#actions]
    if (loading === 'eager')
      for (const thing of world.things) await this.#load(thing, this.#relationsOf(thing.kind))
    const left = [...picks]
    const pick = <T>(choices: readonly T[]): T | undefined => choices[(left.shift() ?? 0) % choices.length]
    const ofKind = (wanted: number | undefined): Thing[] =>
      world.things.filter((thing) => thing.kind === wanted)
    const thing = pick(world.things)
    const at = pick([...layout.links.keys()])!
    const link = layout.links[at]!
    switch (kind) {
      case 'add':
        return this.#add(pick([...layout.kinds.keys()])!, pick)
      case 'name':
      case 'code': {
        if (thing === undefined) return
        const change = kind === 'name' ? { name: pick([null, 'a', 'b']) } : { code: pick([null, 1, 2, 3]) }
        // Two rows trade their codes, which only a careful order can write.
        const holder = ofKind(thing.kind).find(
          (other) => other !== thing && change.code && other.code === change.code,
        )
        const changes =
          holder === undefined
            ? [[thing, change]]
            : [
                [holder, { code: thing.code }],
                [thing, change],
              ]
        for (const [target, values] of changes as [Thing, object][]) {
          await store.dispatch(actions.update(await this.#handle(target), values))
          Object.assign(target, values)
        }
        return
      }
      case 'link':
      case 'unlink': {
        const child = pick(ofKind(link.child))
        const parent = kind === 'link' ? pick(ofKind(link.parent)) : null
        if (child === undefined || parent === undefined || !this.#isPlain(child, at, parent)) return
        await this.#relink(child, at, parent, pick([0, 1, 2, 3])!)
        return setParent(layout, world, child, at, parent?.label ?? null)
      }
      case 'pair':
      case 'unpair': {
        const known =
          kind === 'unpair'
            ? pick(world.pairs)?.map((label) => world.things.find((each) => each.label === label))
            : undefined
        const [one, other] = known ?? [pick(ofKind(layout.join?.left)), pick(ofKind(layout.join?.right))]
        if (one === undefined || other === undefined) return
        const [a, b] = [await this.#handle(one), await this.#handle(other)]
        await store.dispatch(
          actions[kind === 'pair' ? 'link' : 'unlink'](
            ...(pick([true, false]) ? [a, 'rights', b] : [b, 'lefts', a]),
          ),
        )
        world.pairs = world.pairs.filter((pair) => pair[0] !== one.label || pair[1] !== other.label)
        if (kind === 'pair') world.pairs.push([one.label, other.label])
        return
      }
      case 'delete':
        if (thing?.storedParents === undefined) return
        await store.dispatch(actions.delete(await this.#handle(thing)))
        thing.marked = true
        return
      case 'rekey':
        // MySQL cannot change the key of a row that is its own parent.
        if (
          thing?.id === undefined ||
          Object.values({ ...thing.parents })
            .concat(Object.values({ ...thing.storedParents }))
            .includes(thing.label)
        )
          return
        await store.dispatch(actions.update(await this.#handle(thing), { id: 1000 + ++this.#labels }))
        thing.id = 1000 + this.#labels
        return
      case 'load':
        return (
          thing &&
          this.#load(
            thing,
            this.#relationsOf(thing.kind).filter(() => pick([true, false])),
          )
        )
      case 'prune':
        return store.dispatch(actions.prune(thing === undefined ? [] : [await this.#handle(thing)]))
      case 'rollback':
        return this.#rollBack()
      case 'undo':
        if (this.#marks.length === 1) return
        await store.rollbackSavepoint()
        await this.#rereadVersions()
        this.world = this.#marks.pop()!
        return this.#check()
      default:
        return this.write(kind === 'release' && this.#marks.length === 1 ? 'flush' : kind)
    }
  }

  /** Leaves out the two cases that the model does not describe: a pending orphan, and a ring in a tree that cascades. */
  #isPlain(child: Thing | undefined, at: number, parent: Thing | null): boolean {
    const { onDelete, single } = this.layout.links[at]!
    const losers =
      parent === null
        ? [child!]
        : this.world.things.filter((other) => single && other !== child && other.parents[at] === parent.label)
    if (onDelete === 'own' && losers.some((loser) => loser.storedParents === undefined)) return false
    const above = new Set([parent?.label])
    for (const label of above)
      above.add(this.world.things.find((other) => other.label === label)?.parents[at] ?? undefined)
    return onDelete === 'release' || child === undefined || child === parent || !above.has(child.label)
  }

  /** The same edit, said in one of four ways. */
  async #relink(child: Thing, at: number, parent: Thing | null, way: number): Promise<void> {
    const [store, actions] = [this.#store, this.#actions]
    const own = await this.#handle(child)
    const columns = keyColumns(this.layout, this.layout.links[at]!.parent)
    const key = parent && (this.#keys.get(parent.label) as Record<string, number> | undefined)
    const former = this.world.things.find(({ label }) => label === child.parents[at])
    if (way === 0 && (parent === null || (key && (parent.id ?? key.id) === key.id))) {
      return store.dispatch(
        actions.update(
          own,
          Object.fromEntries(columns.map((name) => [`p${at}${name}`, key?.[name] ?? null])),
        ),
      )
    }
    const other = parent && (await this.#handle(parent))
    if (way === 1 && parent !== null) return store.dispatch(actions.link(other, `children${at}`, own))
    if (way === 1 && former !== undefined)
      return store.dispatch(actions.unlink(await this.#handle(former), `children${at}`, own))
    return store.dispatch(actions[way === 2 ? 'merge' : 'update'](own, { [`parent${at}`]: other }))
  }

  async #add(kind: number, pick: <T>(choices: readonly T[]) => T | undefined): Promise<void> {
    const { layout, world } = this
    const parents = layout.links.flatMap(({ child, parent, required }, at) => {
      const candidates = world.things.filter(
        (other) => other.kind === parent && this.#isPlain(undefined, at, other),
      )
      return child === kind
        ? [{ at, required, parent: pick(required ? candidates : [...candidates, ...candidates, undefined]) }]
        : []
    })
    if (parents.some(({ required, parent }) => required && parent === undefined)) return
    const label = ++this.#labels
    const { key } = layout.kinds[kind]!
    // A code that a doomed row still has is free to take.
    const taken = (flushed(layout, world) ?? world).things.map((other) => other.kind === kind && other.code)
    const code = pick([null, ...[1, 2, 3].filter((each) => !taken.includes(each))])!
    const thing: Thing = {
      label,
      kind,
      id: key === 'generated' ? undefined : label,
      name: null,
      code,
      parents: {},
      storedParents: undefined,
      marked: false,
    }
    const data: Record<string, unknown> = {
      label,
      code,
      id: thing.id,
      part: key === 'composite' ? label % 2 : undefined,
    }
    for (const { at, parent } of parents) data[`parent${at}`] = parent && (await this.#handle(parent))
    this.#refs.set(label, ref(`E${kind}`))
    await this.#store.dispatch(this.#actions.add(this.#refs.get(label), data))
    for (const { at, parent } of parents) setParent(layout, world, thing, at, parent?.label ?? null)
    world.things.push(thing)
  }

  /** A version that was first read after a write is rolled back with it, so the manual says to read it again. */
  async #rereadVersions(): Promise<void> {
    for (const [kind, { versioned }] of this.layout.kinds.entries())
      if (versioned) await this.#store.load(this.session.readAll(`E${kind}`))
  }

  async #rollBack(): Promise<void> {
    await this.#store.rollback()
    await this.#rereadVersions()
    this.#marks.length = 1
    this.world = structuredClone(this.#marks[0]!)
    await this.#check()
  }

  async write(kind: 'flush' | 'commit' | 'savepoint' | 'release'): Promise<void> {
    const next = flushed(this.layout, this.world)
    const outcome = await this.#store[kind === 'release' ? 'releaseSavepoint' : kind]().then(
      () => undefined,
      (error: unknown) => error,
    )
    if (next === undefined) {
      expect(outcome).toBeInstanceOf(VarveError)
      expect(outcome.code).toMatch(/^(not-null|unique)-violation$/)
      return this.#rollBack()
    }
    if (outcome !== undefined) throw outcome
    this.world = next
    if (kind === 'release') this.#marks.pop()
    if (kind === 'savepoint') this.#marks.push(structuredClone(next))
    if (kind === 'commit') this.#marks = [structuredClone(next)]
    await this.#check()
  }

  /** The tables are the model's, nothing is left to write, and just the objects with rows are persistent. */
  async #check(): Promise<void> {
    const { layout, world } = this
    const [tables, pairs] = await this.#store.execute(async (kysely: Kysely<AnyTables>) => [
      await Promise.all(layout.kinds.map((_, kind) => kysely.selectFrom(`e${kind}`).selectAll().execute())),
      layout.join === undefined ? [] : await kysely.selectFrom('pair').selectAll().execute(),
    ])
    const labelAt = (kind: number, row: any, prefix: string): number | null =>
      row[`${prefix}id`] === null
        ? null
        : tables[kind].find((other: any) =>
            keyColumns(layout, kind).every((name) => other[name] === row[prefix + name]),
          ).label
    this.#keys = new Map()
    const rows = layout.kinds.flatMap(({ key }, kind) =>
      tables[kind].map((row: any) => {
        this.#keys.set(
          row.label,
          Object.fromEntries(keyColumns(layout, kind).map((name) => [name, row[name]])),
        )
        const parents = layout.links.flatMap(({ child, parent }, at) =>
          child === kind ? [[at, labelAt(parent, row, `p${at}`)]] : [],
        )
        return {
          label: row.label,
          id: key === 'generated' ? undefined : row.id,
          name: row.name,
          code: row.code,
          parents: Object.fromEntries(parents),
        }
      }),
    )
    expect({
      rows: rows.sort((a, b) => a.label - b.label),
      pairs: pairs
        .map((row: any) =>
          [labelAt(layout.join!.left, row, 'l'), labelAt(layout.join!.right, row, 'r')].join(),
        )
        .sort(),
    }).toEqual(rowsOf(world))
    expect((await this.#store.plan()).steps).toEqual([])
    for (const [label, held] of this.#refs) {
      if (!this.session.has(held)) continue
      const state = this.session.stateOf(held)
      if (this.#keys.has(label)) expect(state, `the state of ${label}`).toBe('persistent')
      else if (!this.session.isExpired(held)) expect(state, `the state of ${label}`).not.toBe('persistent')
    }
  }
}
