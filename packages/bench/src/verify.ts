import type { AuthorDocument, LoadedAuthor } from './model.ts'

type Graph = readonly (LoadedAuthor | AuthorDocument)[]

/** Throws unless both hold the same rows, in any order. A review expected with no key may have any new one. */
export function assertSameGraph(actual: Graph, expected: Graph): void {
  const reviewKeys = new Set<number | undefined>()
  for (const { books } of expected) {
    for (const { reviews } of books) for (const { id } of reviews) reviewKeys.add(id)
  }
  const found = describeRows(actual, reviewKeys)
  const wanted = describeRows(expected, reviewKeys)
  for (let index = 0; index < Math.max(found.length, wanted.length); index++) {
    if (found[index] !== wanted[index]) {
      throw new Error(
        `Expected ${wanted[index] ?? 'no more rows'}, but found ${found[index] ?? 'no more rows'}`,
      )
    }
  }
}

function describeRows(graph: Graph, reviewKeys: ReadonlySet<number | undefined>): string[] {
  const rows: unknown[][] = []
  for (const { id: authorId, name, email, born, profile, books } of graph) {
    rows.push(['author', authorId, name, email, born, Object.entries(profile).sort()])
    for (const { id: bookId, title, price, publishedAt, reviews } of books) {
      rows.push(['book', bookId, authorId, title, price, new Date(publishedAt)])
      for (const { id, rating, body } of reviews) {
        rows.push(['review', reviewKeys.has(id) ? id : undefined, bookId, rating, body])
      }
    }
  }
  return rows.map((row) => JSON.stringify(row)).sort()
}
