// For each resource: what to read, and the JSON that it becomes. Only what is named here reaches a client.
import type { Read } from 'varve'
import type { FindInclude } from 'varve/kysely'
import type { Blog, Viewer } from './schema.js'

/* eslint-disable @typescript-eslint/explicit-function-return-type -- the type of a read is inferred from its include */
export const asProfile = (viewer: Viewer) =>
  ({
    $values: (_, user) => ({ following: viewer !== undefined && user.followers.some({ id: viewer }) }),
  }) satisfies FindInclude<Blog, 'User'>

export const asArticle = (viewer: Viewer) =>
  ({
    tags: true,
    author: asProfile(viewer),
    $values: (_, article) => ({
      favorited: viewer !== undefined && article.favoritedBy.some({ id: viewer }),
      favoritesCount: article.favoritedBy.count(),
    }),
  }) satisfies FindInclude<Blog, 'Article'>

export const asComment = (viewer: Viewer) =>
  ({ author: asProfile(viewer) }) satisfies FindInclude<Blog, 'Comment'>
/* eslint-enable @typescript-eslint/explicit-function-return-type */

export type User = Read<Blog, 'User'>
export type Profile = Read<Blog, 'User', ReturnType<typeof asProfile>>
export type Article = Read<Blog, 'Article', ReturnType<typeof asArticle>>
export type Comment = Read<Blog, 'Comment', ReturnType<typeof asComment>>

export function userJson({ email, username, bio, image }: User, token: string): object {
  return { email, token, username, bio, image }
}

export function profileJson({ username, bio, image, following }: Profile): object {
  return { username, bio, image, following }
}

export function articleJson(article: Article): object {
  const { slug, title, description, body, favorited, favoritesCount } = article
  const [tagList, author] = [article.tags.map((tag) => tag.name), profileJson(article.author)]
  return { slug, title, description, body, tagList, ...timesJson(article), favorited, favoritesCount, author }
}

export function commentJson(comment: Comment): object {
  return { id: comment.id, ...timesJson(comment), body: comment.body, author: profileJson(comment.author) }
}

/** Varve keeps every digit of a time, and the API has exactly three. */
function timesJson({ createdAt, updatedAt }: Article | Comment): object {
  return { createdAt: new Date(createdAt).toISOString(), updatedAt: new Date(updatedAt).toISOString() }
}
