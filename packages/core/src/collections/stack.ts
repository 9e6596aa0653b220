/** A persistent stack. Undefined is the empty one. */
export interface Stack<T> {
  readonly top: T
  readonly below: Stack<T> | undefined
  readonly size: number
}

export function push<T>(below: Stack<T> | undefined, top: T): Stack<T> {
  return { top, below, size: (below?.size ?? 0) + 1 }
}

/** Up to `count` items from the top, the lowest first. */
export function topItems<T>(stack: Stack<T> | undefined, count: number): T[] {
  const items: T[] = []
  for (let link = stack; link !== undefined && items.length < count; link = link.below) items.push(link.top)
  return items.reverse()
}

/** Lets go of all but the top `count` items. */
export function keepTop<T>(stack: Stack<T> | undefined, count: number): Stack<T> | undefined {
  return topItems(stack, count).reduce<Stack<T> | undefined>(push, undefined)
}
