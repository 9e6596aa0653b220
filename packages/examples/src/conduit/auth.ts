import { randomBytes, scrypt, timingSafeEqual } from 'node:crypto'
import { sign, verify } from 'hono/jwt'
import { Refusal } from './errors.js'
import type { Viewer } from './schema.js'

const COST = { N: 2 ** 14, r: 8, p: 5 }
const KEY_BYTES = 32
const TOKEN_SECONDS = 7 * 24 * 60 * 60

function keyOf(password: string, salt: string): Promise<Buffer> {
  return new Promise((resolve, reject) =>
    scrypt(password.normalize('NFKC'), salt, KEY_BYTES, COST, (error, key) =>
      error ? reject(error) : resolve(key),
    ),
  )
}

export async function hashPassword(password: string): Promise<string> {
  const salt = randomBytes(16).toString('hex')
  return `scrypt:${salt}:${(await keyOf(password, salt)).toString('hex')}`
}

/** With no hash it takes as long, so that the time of a login does not tell who has an account. */
export async function isPassword(password: string, hash = ''): Promise<boolean> {
  const [, salt = '', key = ''] = hash.split(':')
  const [given, stored] = [await keyOf(password, salt), Buffer.from(key, 'hex')]
  return given.length === stored.length && timingSafeEqual(given, stored)
}

export function tokenFor(userId: number, secret: string): Promise<string> {
  return sign({ sub: String(userId), exp: Math.floor(Date.now() / 1000) + TOKEN_SECONDS }, secret, 'HS256')
}

/** Reads the header `Authorization: Token …`. The token names the user, so this takes no query. */
export async function viewerOf(authorization: string | undefined, secret: string): Promise<Viewer> {
  if (!authorization) return undefined
  try {
    return Number((await verify(authorization.replace(/^(Token|Bearer) /i, ''), secret, 'HS256'))['sub'])
  } catch {
    throw new Refusal(401, 'token', 'is invalid')
  }
}
