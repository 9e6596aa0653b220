import { checkAuthor } from './rules.js'
import type { BlogStore, Viewer } from './schema.js'
import { asComment, type Comment } from './views.js'

export async function listComments(
  store: BlogStore,
  viewer: Viewer,
  slug: string,
): Promise<readonly Comment[]> {
  const article = await store.findOneOrThrow('Article', {
    where: { slug },
    include: { comments: asComment(viewer) },
  })
  return article.comments
}

export async function addComment(store: BlogStore, me: number, slug: string, body: string): Promise<Comment> {
  const article = await store.findOneOrThrow('Article', { where: { slug } })
  const comment = await store.add('Comment', { body, article, authorId: me })
  return store.read(comment, asComment(me))
}

export async function deleteComment(store: BlogStore, me: number, slug: string, id: number): Promise<void> {
  const article = await store.findOneOrThrow('Article', { where: { slug } })
  const comment = await store.findOneOrThrow('Comment', { where: { id, article }, lock: 'update' })
  checkAuthor('comment', comment, me)
  await store.delete(comment)
}
