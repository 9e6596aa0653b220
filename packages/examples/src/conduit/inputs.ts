// What a request may send. Anything else in a body is dropped, since clients send back what they read.
import { z } from 'zod'

const BLANK = "can't be blank"
const string = z.string({
  error: ({ input }) => (input === undefined || input === null ? BLANK : 'must be text'),
})
const filled = (most: number): z.ZodString =>
  string.regex(/\S/, BLANK).max(most, `is too long (the most is ${most} characters)`)
const emptyAsNull = string.nullable().transform((text) => text || null)

const email = filled(254).regex(/^[^@\s]+@[^@\s]+$/, 'is invalid')
const [username, password] = [filled(100), filled(1000)]

export const login = z.object({ user: z.object({ email, password }) })
export const newUser = z.object({ user: z.object({ username, email, password }) })
export const userChanges = z.object({
  user: z
    .object({
      username,
      email,
      password: password.min(8, 'is too short (the least is 8 characters)'),
      bio: emptyAsNull,
      image: emptyAsNull,
    })
    .partial(),
})

const article = z.object({
  title: filled(500),
  description: filled(2000),
  body: filled(200_000),
  tagList: z.array(filled(100)).max(100).optional(),
})

export const newArticle = z.object({ article })
export const articleChanges = z.object({ article: article.partial() })
export const newComment = z.object({ comment: z.object({ body: filled(20_000) }) })

export const paging = z.object({
  limit: z.coerce.number().int().min(0).max(1000).default(20),
  offset: z.coerce.number().int().min(0).default(0),
})
export const filters = paging.extend({
  tag: string.optional(),
  author: string.optional(),
  favorited: string.optional(),
})

export type NewArticle = z.infer<typeof newArticle>['article']
export type ArticleChanges = z.infer<typeof articleChanges>['article']
export type Paging = z.infer<typeof paging>
export type Filters = z.infer<typeof filters>
