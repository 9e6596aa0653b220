// Reads a result a few rows at a time. pg refuses pg-cursor on a client that is made with `pipeline: true`.
import { type PgClient, queryClassOf, type RowParser, rowParser, type Wire } from './pg.js'

/** Nothing else may use the client until `done` is called. */
export async function* readPortal(
  client: PgClient,
  text: string,
  values: readonly unknown[],
  size: number,
  done: (error?: Error) => void,
): AsyncGenerator<unknown[]> {
  const query = new (queryClassOf(client)!)({ text, values })
  const rows: (readonly (string | null)[])[] = []
  let parseRow: RowParser | undefined
  /** From the first message until the Sync. */
  let wire: Wire | undefined
  let ending: { readonly error: Error | undefined } | undefined
  let wake = (): void => undefined
  const pause = (): Promise<void> => new Promise((resolve) => (wake = resolve))
  const sync = (): void => {
    wire?.sync()
    wire = undefined
  }
  const submit = query.submit.bind(query)
  // pg's own object encodes the parameters. With `rows` it sends no Sync.
  query.submit = (given) => {
    Object.assign(query, { rows: size, binary: false })
    const error = submit(given)
    if (ending === undefined) wire = given
    return error
  }
  query.handleRowDescription = ({ fields }) => void (parseRow = rowParser(client, fields))
  query.handleDataRow = ({ fields }) => void rows.push(fields)
  query.handlePortalSuspended = () => wake()
  query.handleCommandComplete = query.handleEmptyQuery = sync
  query.handleReadyForQuery = () => query.callback()
  query.handleError = (error) => query.callback(error)
  query.callback = (error) => {
    if (ending !== undefined) return
    sync()
    ending = { error: error ?? undefined }
    done(ending.error)
    wake()
  }
  client.query(query)
  try {
    for (let isLast = false; !isLast;) {
      if (ending === undefined) await pause()
      if (ending?.error !== undefined) throw ending.error
      isLast = ending !== undefined
      if (rows.length > 0) yield rows.splice(0).map(parseRow!)
      wire?.execute({ rows: size })
      wire?.flush()
    }
  } finally {
    sync()
    while (ending === undefined) await pause()
  }
}
