import pg from 'pg'

/** For every contender's pool: a connection that closed while others ran would reopen on the clock. */
export const POOL_OPTIONS = { idleTimeoutMillis: 0 }

/** A pool for hand-written SQL, which reads a `date` as text, as the ORMs present it. */
export function createPlainPool(url: string): pg.Pool {
  const types = new pg.TypeOverrides()
  types.setTypeParser(pg.types.builtins.DATE, (text: string) => text)
  return new pg.Pool({ connectionString: url, types, ...POOL_OPTIONS })
}

let sent = 0

pg.Client.prototype.query = new Proxy(pg.Client.prototype.query, {
  apply(query, client: pg.Client, args: unknown[]): unknown {
    sent += 1
    return Reflect.apply(query, client, args)
  },
})

/** How many statements all pg clients have sent so far, BEGIN and COMMIT included. */
export function statementsSent(): number {
  return sent
}
