import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { Kysely } from 'kysely'
import pg from 'pg'
import { connect, createTables, postgresDialect } from 'varve/kysely'
import { afterAll, beforeAll, expect, inject, it } from 'vitest'
import { type CountingProxy, startCountingProxy } from '../../../test/support/counting-proxy.js'
import { createPostgresDatabase } from '../../../test/support/postgres.js'
import { createApp } from '../src/conduit/app.js'
import { createArticle, listTags } from '../src/conduit/articles.js'
import { tokenFor } from '../src/conduit/auth.js'
import { schema } from '../src/conduit/schema.js'
import { register } from '../src/conduit/users.js'

const TIME = expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z$/)
const password = 'correct horse'
const draft = { title: 'Notes', description: 'On the engine', body: 'Text' }

let proxy: CountingProxy
let pool: pg.Pool
let kysely: Kysely<unknown>
let app: ReturnType<typeof createApp>

beforeAll(async () => {
  proxy = await startCountingProxy(await createPostgresDatabase(inject('postgresUrl')), 0)
  pool = new pg.Pool({ connectionString: proxy.url, max: 5, idleTimeoutMillis: 0 })
  kysely = new Kysely({ dialect: postgresDialect(pool) })
  await createTables(kysely, schema)
  app = createApp(connect(kysely, { strict: true }), 'secret')
})
afterAll(async () => {
  await kysely.destroy()
  await proxy.stop()
})

function client(token?: string) {
  return async (request: string, body?: unknown) => {
    const [method, path] = request.split(' ') as [string, string]
    const response = await app.request(`/api${path}`, {
      method,
      headers: { 'content-type': 'application/json', ...(token && { authorization: `Token ${token}` }) },
      body: typeof body === 'string' ? body : (JSON.stringify(body) ?? null),
    })
    const text = await response.text()
    return { status: response.status, ...(text && JSON.parse(text)) }
  }
}

const anyone = client()
const refused = (status: number, field: string, message: unknown = expect.any(String)) => ({
  status,
  errors: { [field]: [message] },
})

async function signUp(username: string) {
  const { user } = await anyone('POST /users', {
    user: { username, email: `${username}@example.com`, password },
  })
  return client(user.token)
}

it('registers, signs in and updates a user, and stores no password', async () => {
  const user = { username: 'ada', email: 'ada@example.com' }
  const shown = { ...user, bio: null, image: null, token: expect.any(String) }
  const logIn = (given: object) => anyone('POST /users/login', { user: { ...user, password, ...given } })
  expect(await anyone('POST /users', { user: { ...user, password, id: 77 } })).toEqual({
    status: 201,
    user: shown,
  })
  const ada = client((await logIn({})).user.token)
  expect(await ada('GET /user')).toEqual({ status: 200, user: shown })

  const changes = { bio: 'Analyst', image: '', password: 'another horse', passwordHash: 'mine' }
  expect(await ada('PUT /user', { user: changes })).toEqual({
    status: 200,
    user: { ...shown, bio: 'Analyst' },
  })
  expect(await logIn({})).toEqual(refused(401, 'credentials'))
  expect(await logIn({ email: 'nobody@example.com' })).toEqual(refused(401, 'credentials'))
  expect((await logIn({ password: 'another horse' })).status).toBe(200)
  const { rows } = await pool.query(`select password_hash from users where username = 'ada'`)
  expect(rows).toEqual([{ password_hash: expect.stringMatching(/^scrypt:[0-9a-f]{32}:[0-9a-f]{64}$/) }])
})

it('refuses bad requests in the form of the specification', async () => {
  const bob = await signUp('bob')
  const register = (given: object) =>
    anyone('POST /users', { user: { username: 'new', email: 'new@example.com', password, ...given } })
  expect(await register({ username: 'bob' })).toEqual(refused(409, 'username', 'has already been taken'))
  expect(await register({ email: '' })).toEqual(refused(422, 'email', "can't be blank"))
  expect(await register({ email: 'new' })).toEqual(refused(422, 'email', 'is invalid'))
  expect(await bob('PUT /user', { user: { bio: 'a\0b' } })).toEqual(refused(422, 'bio'))
  expect(await bob('POST /articles', '{')).toEqual(refused(400, 'body'))
  const large = await app.request('/api/articles', { method: 'POST', body: ' '.repeat(2 ** 21) })
  expect([large.status, large.headers.get('connection')]).toEqual([413, 'close'])
  expect(await bob('POST /articles', { article: { ...draft, tagList: [7] } })).toEqual(
    refused(422, 'tagList'),
  )
  expect(await bob('GET /articles?limit=-1')).toEqual(refused(422, 'limit'))
  expect(await bob('GET /articles/none')).toEqual(refused(404, 'article', 'not found'))
  expect(await bob('POST /profiles/none/follow')).toEqual(refused(404, 'profile', 'not found'))
  for (const request of ['GET /user', 'GET /articles/feed', 'DELETE /articles/none', 'POST /articles'])
    expect(await anyone(request)).toEqual(refused(401, 'token', 'is missing'))
  expect(await client(await tokenFor(1, 'another secret'))('GET /user')).toEqual(
    refused(401, 'token', 'is invalid'),
  )
})

it('serves the life of an article', async () => {
  const [cy, di] = [await signUp('cy'), await signUp('di')]
  const author = { username: 'cy', bio: null, image: null, following: false }
  const created = await cy('POST /articles', { article: { ...draft, tagList: ['verse', 'maths', 'verse'] } })
  const article = { ...draft, tagList: ['maths', 'verse'], favorited: false, favoritesCount: 0, author }
  const { slug, createdAt } = created.article
  expect(created).toEqual({
    status: 201,
    article: { ...article, slug, createdAt: TIME, updatedAt: createdAt },
  })
  const path = `/articles/${slug}`

  await di(`POST ${path}/favorite`)
  expect((await di(`POST ${path}/favorite`)).article).toMatchObject({ favorited: true, favoritesCount: 1 })
  expect((await anyone(`GET ${path}`)).article).toMatchObject({ favorited: false, favoritesCount: 1 })
  expect((await di(`DELETE ${path}/favorite`)).article).toEqual(created.article)
  await di(`POST ${path}/favorite`)

  const { comment } = await di(`POST ${path}/comments`, { comment: { body: 'Splendid' } })
  const second = await cy(`POST ${path}/comments`, { comment: { body: 'Thanks' } })
  expect(second.comment).toEqual({
    id: comment.id + 1,
    body: 'Thanks',
    createdAt: TIME,
    updatedAt: TIME,
    author,
  })
  expect(await cy(`DELETE ${path}/comments/${comment.id}`)).toEqual(refused(403, 'comment'))
  expect(await di(`DELETE ${path}/comments/${comment.id}`)).toEqual({ status: 204 })
  expect(await di(`DELETE ${path}/comments/${comment.id}`)).toEqual(refused(404, 'comment'))
  expect((await anyone(`GET ${path}/comments`)).comments).toEqual([second.comment])

  expect(await di(`PUT ${path}`, { article: { body: 'Mine' } })).toEqual(refused(403, 'article'))
  expect(await di(`DELETE ${path}`)).toEqual(refused(403, 'article'))
  const edit = async (changes: object) => (await cy(`PUT ${path}`, { article: changes })).article
  expect(await edit({ tagList: ['verse', 'maths'] })).toMatchObject({ updatedAt: createdAt })
  const edited = await edit({ body: 'More' })
  expect(edited).toMatchObject({ slug, body: 'More', tagList: ['maths', 'verse'], createdAt })
  expect(edited.updatedAt > createdAt).toBe(true)
  const renamed = await edit({ title: 'A Sketch', tagList: [] })
  expect(renamed).toMatchObject({ slug: slug.replace('notes', 'a-sketch'), tagList: [] })
  expect(await cy(`DELETE /articles/${renamed.slug}`)).toEqual({ status: 204 })
  expect((await pool.query('select from comments union all select from favorites')).rowCount).toBe(0)
  expect((await anyone('GET /tags')).tags).toEqual(expect.arrayContaining(['maths', 'verse']))
})

it('lists by filters and by whom one follows, in at most 3 round trips whatever the size of the page', async () => {
  const [ed, flo] = [await signUp('ed'), await signUp('flo')]
  // They all bring the same new tag at once.
  const posts = await Promise.all(
    Array.from({ length: 30 }, (_, at) =>
      (at < 20 ? ed : flo)('POST /articles', { article: { ...draft, tagList: ['many', `of ${at % 3}`] } }),
    ),
  )
  expect(new Set(posts.map(({ status }) => status))).toEqual(new Set([201]))
  const last = (await ed('POST /articles', { article: { ...draft, tagList: ['many'] } })).article
  await flo(`POST /articles/${last.slug}/favorite`)
  expect((await flo('POST /profiles/ed/follow')).profile).toMatchObject({ username: 'ed', following: true })

  const sizes = async (query: string) => {
    const { articles, articlesCount } = await flo(`GET /articles${query}`)
    return [articles.length, articlesCount]
  }
  expect(await sizes('?tag=many&author=&limit=')).toEqual([20, 31])
  expect(await sizes('?tag=many&author=flo&offset=8')).toEqual([2, 10])
  expect(await sizes('?favorited=flo')).toEqual([1, 1])
  expect(await sizes('?author=nobody')).toEqual([0, 0])
  expect(await flo('GET /articles/feed?limit=1')).toMatchObject({
    articlesCount: 21,
    articles: [{ slug: last.slug, favorited: true, favoritesCount: 1, author: { following: true } }],
  })
  for (const query of ['?limit=1', '?limit=100', '?tag=many&author=ed', '/feed', '?offset=500', '?limit=0'])
    expect(await proxy.during(() => flo(`GET /articles${query}`)), query).toBeLessThanOrEqual(3)

  expect((await flo('DELETE /profiles/ed/follow')).profile.following).toBe(false)
  expect(await sizes('/feed')).toEqual([0, 0])
})

it('takes twenty posts with one new tag at once, with no retry', async ({ onTestFinished }) => {
  const wide = new pg.Pool({ connectionString: await createPostgresDatabase(inject('postgresUrl')), max: 20 })
  const own = new Kysely({ dialect: postgresDialect(wide) })
  onTestFinished(() => own.destroy())
  await createTables(own, schema)
  const db = connect(own, { strict: true })
  const ada = await db.transaction(schema, (store) =>
    register(store, { username: 'ada', email: 'ada@example.com', passwordHash: 'not-a-real-hash' }),
  )
  expect(ada).not.toHaveProperty('passwordHash')

  // No transaction writes until all twenty are open.
  const waiting: (() => void)[] = []
  const allOpen = () =>
    new Promise<void>((resolve) => waiting.push(resolve) === 20 && waiting.forEach((go) => go()))
  const posts = Array.from({ length: 20 }, (_, at) =>
    db.transaction(schema, async (store) => {
      expect(await listTags(store)).toEqual([])
      await allOpen()
      const tagList = at % 2 === 0 ? ['news', 'zeal'] : ['zeal', 'news']
      return createArticle(store, ada.id, { ...draft, tagList })
    }),
  )
  for (const { tags } of await Promise.all(posts)) expect(tags).toEqual([{ name: 'news' }, { name: 'zeal' }])
  expect((await wide.query('select from article_tags')).rowCount).toBe(40)
})

it('serves from PGlite by default, and stops cleanly at a signal', async ({ onTestFinished }) => {
  const main = fileURLToPath(new URL('../src/conduit/main.ts', import.meta.url))
  const child = spawn(process.execPath, ['--import', 'tsx', main, '--port', '0'], {
    stdio: ['ignore', 'pipe', 'inherit'],
  })
  const exit = once(child, 'exit')
  onTestFinished(() => void child.kill())
  const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), exit])
  const response = await fetch(`${line.replace('Listening on ', '')}/api/articles`)
  expect(await response.json()).toEqual({ articles: [], articlesCount: 0 })
  child.kill('SIGTERM')
  expect((await exit)[0]).toBe(0)
})
