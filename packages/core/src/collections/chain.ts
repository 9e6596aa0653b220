import type { Owner } from './owner.js'

/** A persistent list that only grows, in constant time: one link for each batch of edits. */
export interface Chain<T> {
  readonly owner: Owner | undefined
  readonly items: T[]
  readonly earlier: Chain<T> | undefined
}

export function append<T>(chain: Chain<T> | undefined, item: T, owner: Owner): Chain<T> {
  if (chain?.owner !== owner) return { owner, items: [item], earlier: chain }
  chain.items.push(item)
  return chain
}

export function chainOf<T>(items: T[]): Chain<T> | undefined {
  return items.length === 0 ? undefined : { owner: undefined, items, earlier: undefined }
}

const NONE: readonly never[] = []

/** The items in the order of appending, leaving out the part that `since` already had. */
export function itemsOf<T>(chain: Chain<T> | undefined, since?: Chain<T>): readonly T[] {
  if (chain === undefined || chain === since) return NONE
  if (chain.earlier === since) return chain.items
  const batches: T[][] = []
  for (let link: Chain<T> | undefined = chain; link !== undefined && link !== since; link = link.earlier) {
    batches.push(link.items)
  }
  const items: T[] = []
  for (const batch of batches.reverse()) for (let at = 0; at < batch.length; at++) items.push(batch[at]!)
  return items
}
