import type { Owner } from './owner.js'

const BITS = 5
const WIDTH = 1 << BITS
const MASK = WIDTH - 1

/** WIDTH items or child nodes, then the owner. */
type Node = unknown[]

const BLANK: Node = Array.from({ length: WIDTH + 1 })

function owned(node: Node | undefined, owner: Owner): Node {
  if (node !== undefined && node[WIDTH] === owner) return node
  const copy = (node ?? BLANK).slice()
  copy[WIDTH] = owner
  return copy
}

/** A persistent sparse array: a 32-way trie over the index. */
export class Vector<T> {
  static readonly empty = new Vector<never>(BLANK, 0)

  private constructor(
    private readonly root: Node,
    private readonly shift: number,
  ) {}

  get(index: number): T | undefined {
    if (index >>> this.shift >= WIDTH) return undefined
    let node: Node | undefined = this.root
    for (let shift = this.shift; shift > 0; shift -= BITS) {
      node = node[(index >>> shift) & MASK] as Node | undefined
      if (node === undefined) return undefined
    }
    return node[index & MASK] as T | undefined
  }

  set<U>(index: number, item: U, owner: Owner): Vector<T | U> {
    if (index >>> this.shift >= WIDTH) return this.taller(owner).set(index, item, owner)
    const root = owned(this.root, owner)
    let node = root
    for (let shift = this.shift; shift > 0; shift -= BITS) {
      const at = (index >>> shift) & MASK
      node = node[at] = owned(node[at] as Node | undefined, owner)
    }
    node[index & MASK] = item
    return root === this.root ? this : new Vector(root, this.shift)
  }

  private taller(owner: Owner): Vector<T> {
    const root = owned(undefined, owner)
    root[0] = this.root
    return new Vector(root, this.shift + BITS)
  }

  /** In order of index. */
  values(): T[] {
    const items: T[] = []
    this.diff(Vector.empty, (item) => items.push(item!))
    return items
  }

  /** Visits the indexes at which the two differ, in order. Shared nodes are skipped. */
  diff(other: Vector<T>, visit: (mine: T | undefined, theirs: T | undefined) => void): void {
    if (this.shift < other.shift) return this.taller({}).diff(other, visit)
    if (this.shift > other.shift) return this.diff(other.taller({}), visit)
    const walk = (mine: Node, theirs: Node, shift: number): void => {
      for (let at = 0; at < WIDTH; at++) {
        if (mine[at] === theirs[at]) continue
        if (shift === 0) visit(mine[at] as T | undefined, theirs[at] as T | undefined)
        else walk((mine[at] ?? BLANK) as Node, (theirs[at] ?? BLANK) as Node, shift - BITS)
      }
    }
    walk(this.root, other.root, this.shift)
  }
}
