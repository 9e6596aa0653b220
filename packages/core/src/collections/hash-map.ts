import type { Owner } from './owner.js'

type Key = string | number

const BITS = 4
const MASK = (1 << BITS) - 1
const MOST_IN_LEAF = 24

/** A leaf holds keys and values in turn. A branch holds a node for each value of the next bits of the hash. */
interface Node {
  readonly owner: Owner | undefined
  isLeaf: boolean
  items: unknown[]
}

const BLANK: Node = { owner: undefined, isLeaf: true, items: [] }

function hashOf(key: Key): number {
  let hash = 0x811c9dc5
  if (typeof key === 'number') hash = (key | 0) ^ Math.imul(key / 2 ** 32, 0x9e3779b1)
  else for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193)
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b)
  return hash ^ (hash >>> 13)
}

function positionOf(items: readonly unknown[], key: Key): number {
  if (typeof key === 'number') return positionOfNumber(items, key)
  for (let at = 0; at < items.length; at += 2) if (items[at] === key) return at
  return -1
}

/** A comparison that has only ever met numbers is one machine instruction, where one that has met text is a call. */
function positionOfNumber(items: readonly unknown[], key: number): number {
  for (let at = 0; at < items.length; at += 2) if (items[at] === key) return at
  return -1
}

function owned(node: Node, owner: Owner): Node {
  return node.owner === owner ? node : { owner, isLeaf: node.isLeaf, items: node.items.slice() }
}

function split(leaf: Node, shift: number, owner: Owner): void {
  const children: Node[] = new Array<Node>(MASK + 1).fill(BLANK)
  for (let at = 0; at < leaf.items.length; at += 2) {
    const branch = (hashOf(leaf.items[at] as Key) >>> shift) & MASK
    const child = (children[branch] = owned(children[branch]!, owner))
    child.items.push(leaf.items[at], leaf.items[at + 1])
  }
  leaf.isLeaf = false
  leaf.items = children
}

function entriesUnder(node: Node, into = new Map<Key, unknown>()): Map<Key, unknown> {
  if (!node.isLeaf) for (const child of node.items) entriesUnder(child as Node, into)
  else for (let at = 0; at < node.items.length; at += 2) into.set(node.items[at] as Key, node.items[at + 1])
  return into
}

/** A persistent map from strings and numbers: a hash trie with short lists as leaves. */
export class HashMap<V> {
  static readonly empty = new HashMap<never>(BLANK, 0)

  private constructor(
    private readonly root: Node,
    public size: number,
  ) {}

  get(key: Key): V | undefined {
    let node = this.root
    if (!node.isLeaf)
      for (let hash = hashOf(key); !node.isLeaf; hash >>>= BITS) node = node.items[hash & MASK] as Node
    const at = positionOf(node.items, key)
    return at < 0 ? undefined : (node.items[at + 1] as V)
  }

  /** Setting `undefined` removes the key. */
  set<U>(key: Key, value: U | undefined, owner: Owner): HashMap<V | U> {
    const map = this.root.owner === owner ? this : new HashMap<V>(owned(this.root, owner), this.size)
    const hash = hashOf(key)
    let node = map.root
    let shift = 0
    for (; !node.isLeaf; shift += BITS) {
      const branch = (hash >>> shift) & MASK
      node = node.items[branch] = owned(node.items[branch] as Node, owner)
    }
    const at = positionOf(node.items, key)
    if (at >= 0 && value !== undefined) {
      node.items[at + 1] = value
    } else if (at >= 0) {
      node.items.splice(at, 2)
      map.size--
    } else if (value !== undefined) {
      map.size++
      if (node.items.push(key, value) > 2 * MOST_IN_LEAF && shift < 32) split(node, shift, owner)
    }
    return map
  }

  values(): V[] {
    const found: V[] = []
    const walk = ({ isLeaf, items }: Node): void => {
      if (isLeaf) for (let at = 1; at < items.length; at += 2) found.push(items[at] as V)
      else for (const child of items) walk(child as Node)
    }
    walk(this.root)
    return found
  }

  entries(): Map<Key, V> {
    return entriesUnder(this.root) as Map<Key, V>
  }

  /** Visits the keys at which the two differ. Shared nodes are skipped. */
  diff(other: HashMap<V>, visit: (mine: V | undefined, theirs: V | undefined) => void): void {
    const walk = (mine: Node, theirs: Node): void => {
      if (mine === theirs) return
      if (!mine.isLeaf && !theirs.isLeaf) {
        return mine.items.forEach((child, branch) => walk(child as Node, theirs.items[branch] as Node))
      }
      const [left, right] = [entriesUnder(mine), entriesUnder(theirs)]
      for (const [key, value] of left)
        if (value !== right.get(key)) visit(value as V, right.get(key) as V | undefined)
      for (const [key, value] of right) if (!left.has(key)) visit(undefined, value as V)
    }
    walk(this.root, other.root)
  }
}
