// What a unit of work should do, said as simply as possible. It knows every row, and shares no code with Varve.
import type { Layout } from './layout.js'

export interface Thing {
  readonly label: number
  readonly kind: number
  /** Undefined where the database generates it. */
  id: number | undefined
  name: string | null
  code: number | null
  /** By link, the label of the parent. */
  parents: Record<number, number | null>
  /** The same as of the last flush. Undefined for a thing that has no row yet. */
  storedParents: Record<number, number | null> | undefined
  marked: boolean
}

export interface World {
  things: Thing[]
  pairs: [left: number, right: number][]
}

/** The world after a flush, or undefined if the flush must be refused. */
export function flushed({ links, join }: Layout, before: World): World | undefined {
  const { things, pairs } = structuredClone(before)
  const isOrphan = (thing: Thing): boolean =>
    links.some(
      ({ onDelete }, at) =>
        onDelete === 'own' && thing.parents[at] === null && typeof thing.storedParents?.[at] === 'number',
    )
  const gone = new Set(things.filter((thing) => thing.marked || isOrphan(thing)).map(({ label }) => label))
  for (const label of gone) {
    for (const thing of things)
      if (links.some(({ onDelete }, at) => onDelete !== 'release' && thing.parents[at] === label))
        gone.add(thing.label)
    for (const [left, right] of pairs) if (join!.deletes && left === label) gone.add(right)
  }
  const survivors = things.filter(({ label }) => !gone.has(label))
  for (const thing of survivors) {
    for (const at of links.keys()) {
      if (gone.has(thing.parents[at]!)) thing.parents[at] = null
      if (links[at]!.required && thing.parents[at] === null) return undefined
    }
    thing.storedParents = { ...thing.parents }
    if (
      thing.code !== null &&
      survivors.some((other) => other !== thing && other.kind === thing.kind && other.code === thing.code)
    )
      return undefined
  }
  return { things: survivors, pairs: pairs.filter((pair) => pair.every((label) => !gone.has(label))) }
}

export function setParent(
  { links }: Layout,
  world: World,
  child: Thing,
  link: number,
  parent: number | null,
): void {
  for (const other of world.things)
    if (links[link]!.single && parent !== null && other.parents[link] === parent) other.parents[link] = null
  child.parents[link] = parent
}

export interface Row {
  label: number
  name: unknown
  code: unknown
  id?: unknown
  parents: Record<number, number | null>
}

/** What a fresh load must show. */
export function rowsOf({ things, pairs }: World): { rows: Row[]; pairs: string[] } {
  return {
    rows: things
      .map(({ label, id, name, code, parents }) => ({ label, id, name, code, parents }))
      .sort((a, b) => a.label - b.label),
    pairs: pairs.map((pair) => pair.join()).sort(),
  }
}
