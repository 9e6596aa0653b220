// The run that fixtures/version-1.json holds. Never record that file again: it stands for the files that users keep.
import { sql } from 'kysely'
import { createSession, ref } from 'varve'
import type { Database } from 'varve/kysely'
import { actions, publish, schema } from './shop.js'

export const VERSION_1 = new URL('fixtures/version-1.json', import.meta.url)
export const redact = { Author: { email: true } }

export async function everyKindOfStep(db: Database) {
  const authors = await publish(db)
  const own = await db.transaction(schema, async (store) => {
    await store.savepoint()
    await store.dispatch(actions.add('Tag', { name: 'maths' }))
    const code = await store.flush().catch((error) => error.code)
    await store.rollbackSavepoint()
    await store.find('Book', { where: (book) => book('price', '>', '5'), lock: 'update' })
    const { rows } = await store.execute((kysely) =>
      sql`select count(*)::int as books from book`.execute(kysely),
    )
    return { code, rows }
  })
  const tag = ref('Tag', 'poetry')
  const flushed = await db.flush(createSession(schema).add(tag, { name: 'poetry' }))
  const committed = await db.commit(flushed.update(tag, { name: 'verse' }))
  return { authors, ...own, tag: committed.read(tag) }
}
