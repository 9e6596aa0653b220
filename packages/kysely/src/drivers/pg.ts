// What is used of pg, which is never imported. A query object is how pg-cursor and its like reach the protocol too.

export type Encoded = string | Uint8Array | null

/** Writes the messages of PostgreSQL's extended query protocol. */
export interface Wire {
  readonly stream: { cork?(): void; uncork?(): void; destroy(): void }
  parse(message: { name: string; text: string }): void
  bind(message: { statement: string; values: readonly Encoded[] }): void
  describe(message: { type: 'S' | 'P'; name: string }): void
  execute(message: { rows?: number }): void
  close(message: { type: 'S'; name: string }): void
  flush(): void
  sync(): void
}

interface Field {
  readonly name: string
  readonly dataTypeID: number
}

export interface PgResult {
  readonly command: string
  readonly rowCount: number | null
  readonly rows: unknown[]
}

/** The client calls these from when it submits the query until the server is ready for the next, or has refused it. */
export interface QueryObject {
  /** Under `query_timeout` the client replaces it with one that stops the timer. */
  callback(error?: Error | null): void
  submit(wire: Wire): Error | null
  handleRowDescription(message: { fields: readonly Field[] }): void
  handleDataRow(message: { fields: readonly (string | null)[] }): void
  handlePortalSuspended(): void
  handleCommandComplete(message: { text: string }): void
  handleEmptyQuery(): void
  handleError(error: Error): void
  handleReadyForQuery(): void
}

export interface PgClient {
  /** Missing in pg-native. */
  readonly connection?: Wire
  readonly binary?: boolean
  readonly processID?: number
  query(text: string, values: readonly unknown[]): Promise<PgResult>
  query(query: QueryObject): unknown
  getTypeParser(oid: number, format: 'text'): (text: string) => unknown
  on?(event: 'error', listener: (error: Error) => void): unknown
  release(destroy?: boolean): void
}

type QueryClass = new (config: { text: string; values?: readonly unknown[] }) => QueryObject

/** With `pipeline: true` a client takes only objects of its own class. Undefined for a client that takes none. */
export function queryClassOf(client: PgClient): QueryClass | undefined {
  const { Query } = client.constructor as { Query?: QueryClass }
  return typeof client.connection?.parse === 'function' ? Query : undefined
}

/** The parameters as the client would send them. Undefined if it cannot. */
export function encode(client: PgClient, parameters: readonly unknown[]): readonly Encoded[] | undefined {
  if (parameters.every((value) => typeof value === 'string' || value === null)) return parameters
  let encoded: Encoded[] | undefined
  // pg does not hand out its encoder, except to the wire on which a query is submitted.
  const bind = ({ valueMapper }: { valueMapper: (value: unknown) => Encoded }): void =>
    void (encoded = parameters.map((value) => valueMapper(value)))
  const nothing = (): object => ({})
  const wire = new Proxy({ bind }, { get: (_, name) => (name === 'bind' ? bind : nothing) })
  const query = new (queryClassOf(client)!)({ text: 'select', values: parameters })
  query.callback = nothing
  query.submit(wire as unknown as Wire)
  return encoded
}

/** The server has refused a statement, and the connection goes on. */
export function isRefusal(error: unknown): error is Error & { readonly code: string } {
  const { code, severity } = error as { code?: unknown; severity?: unknown }
  return typeof code === 'string' && severity !== undefined && !/^(?:57P|25P0[34])/.test(code)
}

export type RowParser = (items: readonly (string | null)[]) => Record<string, unknown>

/** Makes rows as the client would, with its type parsers. */
export function rowParser(client: PgClient, fields: readonly Field[]): RowParser {
  const parsers = fields.map(({ dataTypeID }) => client.getTypeParser(dataTypeID, 'text'))
  return (items) =>
    Object.fromEntries(items.map((item, at) => [fields[at]!.name, item === null ? null : parsers[at]!(item)]))
}
