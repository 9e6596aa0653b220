import { randomBytes } from 'node:crypto'

/** Random, because test workers share a server and no counter. */
export function newDatabaseName(): string {
  return `test_${randomBytes(8).toString('hex')}`
}

export function withDatabase(serverUrl: string, name: string): string {
  const url = new URL(serverUrl)
  url.pathname = `/${name}`
  return url.href
}
