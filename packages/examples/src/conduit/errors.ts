import type { ContentfulStatusCode } from 'hono/utils/http-status'
import { VarveError } from 'varve'
import { ZodError } from 'zod'

/** A failure as the API tells it: `{ "errors": { field: [message] } }`. */
export class Refusal extends Error {
  constructor(
    readonly status: ContentfulStatusCode,
    readonly field: string,
    message: string,
  ) {
    super(message)
  }
}

/** Undefined for a fault of the server's, which is for the log and not for the client. */
export function refusalFor(error: unknown): Refusal | undefined {
  if (error instanceof Refusal) return error
  if (error instanceof ZodError) {
    const { path, message } = error.issues[0]!
    return new Refusal(422, path.findLast((step) => typeof step === 'string') ?? 'body', message)
  }
  if (!(error instanceof VarveError)) return undefined
  const { code, entity = 'body', attribute = 'body' } = error
  switch (code) {
    case 'not-found':
      return new Refusal(404, entity === 'User' ? 'profile' : entity.toLowerCase(), 'not found')
    case 'unique-violation':
      return new Refusal(409, attribute, 'has already been taken')
    case 'foreign-key-violation':
    case 'stale-data':
      return new Refusal(409, 'body', 'refers to something that has just been deleted')
    case 'invalid-value':
      return new Refusal(422, attribute, 'is invalid')
    default:
      return undefined
  }
}
