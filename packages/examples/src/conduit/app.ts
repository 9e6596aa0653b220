// The routes. Each checks its input, runs one transaction, and turns the result into JSON.
import { type Context, Hono } from 'hono'
import { bodyLimit } from 'hono/body-limit'
import { cors } from 'hono/cors'
import type { Database, Page } from 'varve/kysely'
import type { ZodType } from 'zod'
import * as articles from './articles.js'
import { hashPassword, isPassword, tokenFor, viewerOf } from './auth.js'
import * as comments from './comments.js'
import { Refusal, refusalFor } from './errors.js'
import * as inputs from './inputs.js'
import { type BlogStore, schema, type Viewer } from './schema.js'
import * as users from './users.js'
import { type Article, articleJson, commentJson, profileJson, type User, userJson } from './views.js'

interface Env {
  Variables: { viewer: Viewer }
}

const LARGEST_BODY = 1024 * 1024

function signedIn(c: Context<Env>): number {
  if (c.var.viewer === undefined) throw new Refusal(401, 'token', 'is missing')
  return c.var.viewer
}

async function bodyOf<T>(c: Context<Env>, shape: ZodType<T>): Promise<T> {
  return shape.parse(await c.req.json().catch(() => Promise.reject(new Refusal(400, 'body', 'is not JSON'))))
}

/** A parameter with no value, as a form sends it, is left out. */
function queryOf<T>(c: Context<Env>, shape: ZodType<T>): T {
  return shape.parse(Object.fromEntries(Object.entries(c.req.query()).filter(([, value]) => value !== '')))
}

function reply(c: Context<Env>, { status, field, message }: Refusal): Response {
  // The rest of such a body is never read, so its connection cannot carry another request.
  if (status === 413) c.header('connection', 'close')
  return c.json({ errors: { [field]: [message] } }, status)
}

function pageJson({ items, total }: Page<Article>): object {
  return { articles: items.map(articleJson), articlesCount: total }
}

/** `secret` signs the tokens. */
export function createApp(db: Database, secret: string): Hono<Env> {
  const transact = <T>(work: (store: BlogStore) => Promise<T>): Promise<T> =>
    db.transaction(schema, work, { retries: 2 })
  const withToken = async (user: User): Promise<object> => ({
    user: userJson(user, await tokenFor(user.id, secret)),
  })

  const app = new Hono<Env>()
  app.use(
    cors(),
    bodyLimit({ maxSize: LARGEST_BODY, onError: (c) => reply(c, new Refusal(413, 'body', 'is too large')) }),
  )
  app.use(async (c, next) => {
    c.set('viewer', await viewerOf(c.req.header('authorization'), secret))
    await next()
  })
  app.notFound((c) => reply(c, new Refusal(404, 'path', 'not found')))
  app.onError((error, c) => {
    const refusal = refusalFor(error)
    if (refusal === undefined) console.error(error)
    return reply(c, refusal ?? new Refusal(500, 'server', 'failed'))
  })
  const api = app.basePath('/api')

  // Hashing is slow on purpose, so it is done outside the transaction, which holds a connection.
  api.post('/users', async (c) => {
    const { password, ...data } = (await bodyOf(c, inputs.newUser)).user
    const passwordHash = await hashPassword(password)
    return c.json(
      await withToken(await transact((store) => users.register(store, { ...data, passwordHash }))),
      201,
    )
  })
  api.post('/users/login', async (c) => {
    const { email, password } = (await bodyOf(c, inputs.login)).user
    const user = await transact((store) => users.findByEmail(store, email))
    if (!(await isPassword(password, user?.passwordHash)) || !user)
      throw new Refusal(401, 'credentials', 'invalid')
    return c.json(await withToken(user))
  })
  api.get('/user', async (c) =>
    c.json(await withToken(await transact((store) => users.getUser(store, signedIn(c))))),
  )
  api.put('/user', async (c) => {
    const me = signedIn(c)
    const { password, ...changes } = (await bodyOf(c, inputs.userChanges)).user
    const passwordHash = password && (await hashPassword(password))
    return c.json(
      await withToken(await transact((store) => users.updateUser(store, me, { ...changes, passwordHash }))),
    )
  })

  api.get('/profiles/:username', async (c) => {
    const profile = await transact((store) => users.getProfile(store, c.var.viewer, c.req.param('username')))
    return c.json({ profile: profileJson(profile) })
  })
  api.on(['POST', 'DELETE'], '/profiles/:username/follow', async (c) => {
    const [me, username, follows] = [signedIn(c), c.req.param('username'), c.req.method === 'POST']
    const profile = await transact((store) => users.setFollowing(store, me, username, follows))
    return c.json({ profile: profileJson(profile) })
  })

  api.get('/articles', async (c) => {
    const filters = queryOf(c, inputs.filters)
    return c.json(pageJson(await transact((store) => articles.listArticles(store, c.var.viewer, filters))))
  })
  api.get('/articles/feed', async (c) => {
    const [me, paging] = [signedIn(c), queryOf(c, inputs.paging)]
    return c.json(pageJson(await transact((store) => articles.listFeed(store, me, paging))))
  })
  api.post('/articles', async (c) => {
    const [me, body] = [signedIn(c), await bodyOf(c, inputs.newArticle)]
    const article = await transact((store) => articles.createArticle(store, me, body.article))
    return c.json({ article: articleJson(article) }, 201)
  })
  api.get('/articles/:slug', async (c) => {
    const article = await transact((store) => articles.getArticle(store, c.var.viewer, c.req.param('slug')))
    return c.json({ article: articleJson(article) })
  })
  api.put('/articles/:slug', async (c) => {
    const [me, slug, body] = [signedIn(c), c.req.param('slug'), await bodyOf(c, inputs.articleChanges)]
    const article = await transact((store) => articles.updateArticle(store, me, slug, body.article))
    return c.json({ article: articleJson(article) })
  })
  api.delete('/articles/:slug', async (c) => {
    await transact((store) => articles.deleteArticle(store, signedIn(c), c.req.param('slug')))
    return c.body(null, 204)
  })
  api.on(['POST', 'DELETE'], '/articles/:slug/favorite', async (c) => {
    const [me, slug, isFavorite] = [signedIn(c), c.req.param('slug'), c.req.method === 'POST']
    const article = await transact((store) => articles.setFavorite(store, me, slug, isFavorite))
    return c.json({ article: articleJson(article) })
  })
  api.get('/tags', async (c) => c.json({ tags: await transact(articles.listTags) }))

  api.get('/articles/:slug/comments', async (c) => {
    const found = await transact((store) => comments.listComments(store, c.var.viewer, c.req.param('slug')))
    return c.json({ comments: found.map(commentJson) })
  })
  api.post('/articles/:slug/comments', async (c) => {
    const [me, slug, body] = [signedIn(c), c.req.param('slug'), await bodyOf(c, inputs.newComment)]
    const comment = await transact((store) => comments.addComment(store, me, slug, body.comment.body))
    return c.json({ comment: commentJson(comment) }, 201)
  })
  api.delete('/articles/:slug/comments/:id{[0-9]{1,9}}', async (c) => {
    const [me, { slug, id }] = [signedIn(c), c.req.param()]
    await transact((store) => comments.deleteComment(store, me, slug, Number(id)))
    return c.body(null, 204)
  })
  return app
}
