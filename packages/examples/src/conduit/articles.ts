import { randomBytes } from 'node:crypto'
import type { Handle, Ref } from 'varve'
import type { Page, Where } from 'varve/kysely'
import type { ArticleChanges, Filters, NewArticle, Paging } from './inputs.js'
import { afterEdit, checkAuthor, slugOf } from './rules.js'
import type { Blog, BlogStore, Viewer } from './schema.js'
import { getUser } from './users.js'
import { type Article, asArticle } from './views.js'

function newest(
  store: BlogStore,
  viewer: Viewer,
  where: Where<Blog, 'Article'>,
  { limit, offset }: Paging,
): Promise<Page<Article>> {
  return store.page('Article', {
    where,
    orderBy: [['id', 'desc']],
    limit,
    offset,
    include: asArticle(viewer),
  })
}

export function listArticles(store: BlogStore, viewer: Viewer, filters: Filters): Promise<Page<Article>> {
  const { tag, author, favorited } = filters
  const where = [
    tag !== undefined && { tags: { name: tag } },
    author !== undefined && { author: { username: author } },
    favorited !== undefined && { favoritedBy: { username: favorited } },
  ]
  return newest(store, viewer, where, filters)
}

export function listFeed(store: BlogStore, me: number, paging: Paging): Promise<Page<Article>> {
  return newest(store, me, { author: { followers: { id: me } } }, paging)
}

export function getArticle(store: BlogStore, viewer: Viewer, slug: string): Promise<Article> {
  return store.findOneOrThrow('Article', { where: { slug }, include: asArticle(viewer) })
}

export async function createArticle(
  store: BlogStore,
  me: number,
  { tagList = [], ...texts }: NewArticle,
  suffix = randomBytes(5).toString('hex'),
): Promise<Article> {
  const tags = await tagsNamed(store, tagList)
  const article = await store.add('Article', {
    ...texts,
    slug: slugOf(texts.title, suffix),
    authorId: me,
    tags,
  })
  return store.read(article, asArticle(me))
}

export async function updateArticle(
  store: BlogStore,
  me: number,
  slug: string,
  { tagList, ...texts }: ArticleChanges,
): Promise<Article> {
  const article = await store.findOneOrThrow('Article', { where: { slug }, lock: 'update' })
  checkAuthor('article', article, me)
  if (tagList !== undefined) await retag(store, article, tagList)
  await store.update(article, texts)
  await store.dispatch(afterEdit(store.getState(), article))
  return store.read(article, asArticle(me))
}

/** Its comments, favorites and links to tags go with it, and are never loaded. */
export async function deleteArticle(store: BlogStore, me: number, slug: string): Promise<void> {
  const article = await store.findOneOrThrow('Article', { where: { slug }, lock: 'update' })
  checkAuthor('article', article, me)
  await store.delete(article)
}

export async function setFavorite(
  store: BlogStore,
  me: number,
  slug: string,
  isFavorite: boolean,
): Promise<Article> {
  const [article, user] = await Promise.all([
    store.findOneOrThrow('Article', { where: { slug } }),
    getUser(store, me),
  ])
  if (isFavorite) await store.link(article, 'favoritedBy', user)
  else await store.unlink(article, 'favoritedBy', user)
  return store.read(article, asArticle(me))
}

export async function listTags(store: BlogStore): Promise<string[]> {
  return (await store.find('Tag', { orderBy: 'name' })).map((tag) => tag.name)
}

/** Requests that bring one new tag at the same time all get it. */
function tagsNamed(store: BlogStore, names: readonly string[]): Promise<Ref<'Tag'>[]> {
  return store.upsertAll(
    'Tag',
    names.map((name) => ({ name })),
  )
}

/** The tags that stay keep their links. */
async function retag(store: BlogStore, article: Handle<'Article'>, names: readonly string[]): Promise<void> {
  const kept = (await store.load(article, { tags: true })).tags.filter(({ name }) => names.includes(name))
  const added = await tagsNamed(
    store,
    names.filter((name) => !kept.some((tag) => tag.name === name)),
  )
  await store.update(article, { tags: [...kept, ...added] })
}
