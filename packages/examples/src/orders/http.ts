// Bodies in, and errors out.
import type { IncomingMessage } from 'node:http'
import { type ErrorCode, VarveError } from 'varve'
import { BrokenRule } from './rules.js'

/** The most bytes that a request's body may have. */
export const BODY_LIMIT = 64 * 1024

/** A response. Its body is sent as JSON. */
export interface Reply {
  readonly status: number
  readonly headers?: Readonly<Record<string, string>>
  readonly body?: unknown
}

/** A request that is refused for a reason of HTTP's own. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
    readonly headers: Readonly<Record<string, string>> = {},
  ) {
    super(message)
  }
}

const STATUSES: Partial<Record<ErrorCode, number>> = {
  'stale-data': 409,
  'limit-exceeded': 413,
  'invalid-value': 422,
  'missing-value': 422,
  'unknown-attribute': 422,
  'not-allowed': 422,
  'not-found': 422, // a line that the body names, not the order in the URL
  'merge-conflict': 422,
  'connection-lost': 503,
  'lock-unavailable': 503,
}

/** The response to an error. One that is not the client's doing is logged, and not shown. */
export function replyTo(error: unknown): Reply {
  if (error instanceof Refusal) {
    const { status, headers, code, message } = error
    return { status, headers, body: { code, message } }
  }
  if (error instanceof BrokenRule)
    return { status: 422, body: { code: 'broken-rule', path: error.path, message: error.message } }
  const status = error instanceof VarveError ? (STATUSES[error.code] ?? 500) : 500
  if (error instanceof VarveError && status < 500)
    return { status, body: { code: error.code, path: error.path, message: error.message } }
  console.error(error)
  return { status, body: { code: 'server-error', message: 'The request failed on the server.' } }
}

/** Reads a JSON body, and stops as soon as it is past the limit. */
export async function readJson(request: IncomingMessage): Promise<unknown> {
  if (!/^application\/json\s*(;|$)/i.test(request.headers['content-type'] ?? ''))
    throw new Refusal(415, 'not-json', 'Send the body as application/json.')
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of request as AsyncIterable<Buffer>) {
    size += chunk.length
    if (size > BODY_LIMIT)
      throw new Refusal(413, 'too-large', `The body is over ${BODY_LIMIT} bytes.`, { connection: 'close' })
    chunks.push(chunk)
  }
  try {
    return JSON.parse(new TextDecoder('utf-8', { fatal: true }).decode(Buffer.concat(chunks)))
  } catch {
    throw new Refusal(400, 'not-json', 'The body is not valid JSON in UTF-8.')
  }
}
