import { createSession, ref } from 'varve'
import { connect } from 'varve/kysely'
import type { OpenContender } from '../contender.ts'
import type { LoadedAuthor } from '../model.ts'
import { actions, GRAPH, openKysely, schema } from '../schema.ts'

/** Default options throughout. Every read is in a transaction, since that is how a session reads. */
export const open: OpenContender = async (url) => {
  const kysely = openKysely(url)
  const db = connect(kysely)

  const loadGraph = (): Promise<{ store: object; authors: readonly LoadedAuthor[] }> =>
    db.transaction(schema, async (store) => ({
      store,
      authors: await store.find('Author', { include: GRAPH }),
    }))

  return {
    async insert(authors) {
      const session = await db.commit(createSession(schema).addAll('Author', authors))
      const keys: number[] = []
      for (const author of session.readAll('Author', GRAPH)) {
        keys.push(author.id)
        for (const book of author.books) {
          keys.push(book.id)
          for (const review of book.reviews) keys.push(review.id)
        }
      }
      return keys
    },

    load: async () => (await loadGraph()).authors,

    // The session with all that it has cached for reading, and the graph that was read.
    hold: loadGraph,

    async update(revise) {
      const [loaded, books] = await db.find(createSession(schema), 'Book')
      await db.commit(books.reduce((session, book) => session.update(book, revise(book)), loaded))
    },

    async merge(document) {
      await db.transaction(schema, (store) => store.dispatch(actions.mergeAll('Author', document)))
    },

    async delete() {
      await db.transaction(schema, async (store) =>
        store.dispatch(actions.deleteAll(await store.find('Author'))),
      )
    },

    async small({ authorId, bookId, title, added }) {
      const [loaded, author] = await db.get(createSession(schema), 'Author', authorId, {
        include: { books: true },
      })
      const book = ref('Book')
      const edited = loaded
        .update(
          author!.books.find(({ id }) => id === bookId)!,
          { title },
        )
        .add(book, { ...added, author })
      return (await db.commit(edited)).read(book).id
    },

    async sparse(edits) {
      const store = db.open(schema)
      const authors = await store.find('Author', { include: GRAPH })
      const books = new Map(authors.flatMap((author) => author.books).map((book) => [book.id, book]))
      // The timed part pays for its own BEGIN, as the floor does.
      await store.commit()
      return async () => {
        for (const { bookId, title } of edits) {
          await store.dispatch(actions.update(books.get(bookId)!, { title }))
          await store.flush()
        }
        await store.commit()
      }
    },

    close: () => kysely.destroy(),
  }
}
