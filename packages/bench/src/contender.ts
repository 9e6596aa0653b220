import type { AuthorDocument, BookFields, Keyed, LoadedAuthor, NewAuthor } from './model.ts'
import type { OrderRequest } from './order/new-order.ts'

/**
 * One library's way to do each workload. A call starts with an empty session and keeps nothing for the next.
 * Whatever writes does all its work, reads included, in one transaction. `load` and `hold` need none.
 */
export interface Contender {
  /** Inserts the graph. Returns the generated keys depth first: an author, its first book, that book's reviews… */
  insert(authors: readonly NewAuthor[]): Promise<number[]>
  /** Loads the whole graph as tracked objects, and reads it out nested, in any order. */
  load(): Promise<readonly LoadedAuthor[]>
  /** Loads every book and applies `revise` to it, with one call for each. */
  update(
    revise: (book: Keyed & Pick<BookFields, 'title'>) => Pick<BookFields, 'title' | 'price'>,
  ): Promise<void>
  /** Makes the database match the document. Any field may differ, and reviews come and go. */
  merge(document: readonly AuthorDocument[]): Promise<void>
  /** Finds every author and deletes it, with its books and their reviews. */
  delete(): Promise<void>
  /** Gets an author with its books, retitles one and adds one. Returns the key of the new book. */
  small(edit: SmallEdit): Promise<number>
  /** TPC-C's New-Order. Returns the order's total. */
  order(request: OrderRequest): Promise<string>
  /** Loads the whole graph, untimed. The returned function is timed: it makes each edit and flushes it. */
  sparse(edits: readonly Retitle[]): Promise<() => Promise<void>>
  /** Loads the whole graph, and returns what keeps it tracked, for the heap to be weighed. */
  hold(): Promise<unknown>
  close(): Promise<void>
}

export interface Retitle {
  readonly bookId: number
  readonly title: string
}

export interface SmallEdit extends Retitle {
  readonly authorId: number
  readonly added: BookFields
}

/** What each module in contenders/ exports as `open`. */
export type OpenContender = (databaseUrl: string) => Promise<Contender>
