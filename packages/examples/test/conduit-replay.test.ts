import { PGlite } from '@electric-sql/pglite'
import { Kysely } from 'kysely'
import { connect, createTables, pgliteDialect } from 'varve/kysely'
import { fixtureDatabase } from 'varve/testing'
import { expect, it } from 'vitest'
import {
  createArticle,
  deleteArticle,
  listFeed,
  setFavorite,
  updateArticle,
} from '../src/conduit/articles.js'
import { addComment } from '../src/conduit/comments.js'
import { type BlogStore, schema } from '../src/conduit/schema.js'
import { register, setFollowing } from '../src/conduit/users.js'

it('replays the life of an article with no database', async (context) => {
  const db = await fixtureDatabase(context, new URL('fixtures/tagged-article.json', import.meta.url), {
    schema,
    // Called only to record or to verify.
    async database() {
      const kysely = new Kysely({ dialect: pgliteDialect(new PGlite()) })
      context.onTestFinished(() => kysely.destroy())
      await createTables(kysely, schema)
      return connect(kysely, { strict: true })
    },
  })
  const run = <T>(work: (store: BlogStore) => Promise<T>) => db.transaction(schema, work)
  const signUp = (username: string) =>
    run((store) =>
      register(store, { username, email: `${username}@example.com`, passwordHash: 'not-a-real-hash' }),
    )
  const feedOf = (id: number) => run((store) => listFeed(store, id, { limit: 20, offset: 0 }))

  const [ada, bob] = [await signUp('ada'), await signUp('bob')]
  const draft = { title: 'Notes', description: 'On the engine', body: 'Text', tagList: ['maths'] }
  const { slug } = await run((store) => createArticle(store, ada.id, draft, 'ab12'))
  await run((store) => setFollowing(store, bob.id, 'ada', true))
  await run((store) => setFavorite(store, bob.id, slug, true))
  await run((store) => addComment(store, bob.id, slug, 'Splendid'))
  await run((store) => updateArticle(store, ada.id, slug, { title: 'Sketch', tagList: ['engines'] }))

  expect(await feedOf(bob.id)).toMatchObject({
    total: 1,
    items: [
      { slug: 'sketch-ab12', tags: [{ name: 'engines' }], favoritesCount: 1, author: { following: true } },
    ],
  })
  await expect(run((store) => deleteArticle(store, bob.id, 'sketch-ab12'))).rejects.toMatchObject({
    status: 403,
  })
  await run((store) => deleteArticle(store, ada.id, 'sketch-ab12'))
  expect(await feedOf(bob.id)).toEqual({ items: [], total: 0 })
})
