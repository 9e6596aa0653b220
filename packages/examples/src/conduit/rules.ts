// The rules of the blog. They are pure, so their tests need no database.
import { type Action, createActions, databaseNow, type Handle, type Session } from 'varve'
import { Refusal } from './errors.js'
import { type Blog, schema } from './schema.js'

const actions = createActions(schema)
const LONGEST_STEM = 80

/** The suffix keeps articles with one title apart. */
export function slugOf(title: string, suffix: string): string {
  const plain = title
    .normalize('NFKD')
    .toLowerCase()
    .replace(/\p{Mark}/gu, '')
  const words = plain.slice(0, LONGEST_STEM).match(/[a-z0-9]+/g) ?? []
  return [...words, suffix].join('-')
}

/** What follows from an edit of an article: its slug goes with its title, and its time moves with its tags too. */
export function afterEdit(session: Session<Blog>, article: Handle<'Article'>): Action {
  const { added, removed } = session.history(article, 'tags')
  const updatedAt = added.length + removed.length > 0 ? databaseNow() : undefined
  const { title, slug } = session.read(article)
  return actions.update(article, { slug: slugOf(title, slug.split('-').at(-1)!), updatedAt })
}

export function checkAuthor(resource: string, { authorId }: { authorId: number }, me: number): void {
  if (authorId !== me) throw new Refusal(403, resource, 'forbidden')
}
