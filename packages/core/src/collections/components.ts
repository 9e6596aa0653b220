/**
 * The strongly connected components of a graph, each after those that it can reach (Tarjan's algorithm).
 * It keeps its own stack, so the graph may be of any depth.
 */
export function components<T>(nodes: Iterable<T>, successors: (node: T) => readonly T[]): T[][] {
  const found: T[][] = []
  const low = new Map<T, number>()
  const unassigned: T[] = []
  const path: { node: T; order: number; next: readonly T[]; at: number }[] = []
  const enter = (node: T): void => {
    path.push({ node, order: low.size, next: successors(node), at: 0 })
    low.set(node, low.size)
    unassigned.push(node)
  }
  for (const root of nodes) {
    if (!low.has(root)) enter(root)
    while (path.length > 0) {
      const frame = path.at(-1)!
      if (frame.at < frame.next.length) {
        const reached = low.get(frame.next[frame.at]!)
        if (reached === undefined) {
          enter(frame.next[frame.at]!)
        } else {
          low.set(frame.node, Math.min(low.get(frame.node)!, reached))
          frame.at++
        }
        continue
      }
      path.pop()
      if (low.get(frame.node) !== frame.order) continue
      const component = unassigned.splice(unassigned.lastIndexOf(frame.node))
      for (const node of component) low.set(node, Infinity)
      found.push(component)
    }
  }
  return found
}
