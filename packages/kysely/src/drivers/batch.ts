// Statements that leave together and end in one Sync. After an error the server skips the rest of them.
import { itemName } from '../sql/scope.js'
import {
  type Encoded,
  isRefusal,
  type PgClient,
  type PgResult,
  queryClassOf,
  type QueryObject,
  type RowParser,
  rowParser,
  type Wire,
} from './pg.js'
import { type Naming, type PreparedStatements, UNNAMED } from './prepared.js'

export interface Request {
  readonly sql: string
  readonly values: readonly Encoded[]
  /** Varve's `own` statements name their items by position, and need no type parser. `described` ones are Varve's that do. */
  readonly kind: 'begin' | 'own' | 'described' | 'caller'
  resolve(result: PgResult): void
  reject(error: unknown): void
}

/** From this length of its parameters on, a statement leaves at once, so that it runs while the next is encoded. */
const LARGE = 16_384
const NO_SUCH_STATEMENT = '26000'
const PLAN_IS_OUTDATED = '0A000'

function lengthOf({ values }: Request): number {
  return values.reduce((length, value) => length + (value?.length ?? 0), 0)
}

export class Batch {
  readonly #requests: Request[] = []
  /** One for each request that is written. */
  readonly #namings: Naming[] = []
  #answered = 0
  #rows: unknown[] = []
  #parseRow: RowParser | undefined
  #parserFailure: { readonly error: unknown } | undefined
  #wire: Wire | undefined
  #asksForMarker = false
  #isClosed = false
  #closesWhenSent = false

  constructor(
    private readonly client: PgClient,
    private readonly prepared: PreparedStatements,
  ) {}

  get isOpen(): boolean {
    return !this.#isClosed
  }

  get startsWithBegin(): boolean {
    return this.#requests[0]?.kind === 'begin'
  }

  add(request: Request): void {
    this.#requests.push(request)
    if (lengthOf(request) >= LARGE) this.#write()
  }

  close(): void {
    if (this.#isClosed) return
    this.#isClosed = true
    this.#write()
  }

  /** While it waits for the client, it can as well take more. */
  closeWhenSent(): void {
    if (this.#wire === undefined) this.#closesWhenSent = true
    else this.close()
  }

  /** Calls `done` once. */
  run(done: (error?: Error) => void): void {
    let isOver = false
    const query: QueryObject = new (queryClassOf(this.client)!)({ text: this.#requests[0]!.sql })
    query.callback = (error) => {
      if (isOver) return
      isOver = true
      this.#wire = undefined
      if (!error) return done()
      if (this.#hasLostStatements(error)) return this.run(done)
      this.fail(error)
      done(error)
    }
    query.submit = (wire) => {
      this.#wire = wire
      this.#isClosed ||= this.#closesWhenSent
      if (this.#isClosed || this.#requests.some((request) => lengthOf(request) >= LARGE)) this.#write()
      return null
    }
    query.handleRowDescription = ({ fields }) => void (this.#parseRow = rowParser(this.client, fields))
    query.handleDataRow = ({ fields }) => void (isOver || this.#takeRow(fields))
    query.handleCommandComplete = ({ text }) => void (isOver || this.#complete(text))
    query.handleError = (error) => query.callback(error)
    query.handleReadyForQuery = () => query.callback()
    this.client.query(query)
  }

  /** Each statement that has no answer yet gets the first error. */
  fail(error: unknown): void {
    this.#isClosed = true
    for (const request of this.#requests.splice(this.#answered)) request.reject(error)
  }

  /** Sees to the prepared statements after an error. True if it was the marker's, so that nothing has run. */
  #hasLostStatements(error: Error): boolean {
    const { prepared } = this
    const code = isRefusal(error) ? error.code : undefined
    const wasPrepared = this.#namings[this.#answered]?.isParsed === true
    this.#namings.splice(this.#answered).forEach((naming, at) => {
      if (at === 0 || !naming.isParsed) prepared.forget(this.#requests[this.#answered + at]!.sql, naming)
    })
    const isMarkers = this.#asksForMarker && this.#answered === 0
    this.#asksForMarker = false
    if (code === NO_SUCH_STATEMENT && (isMarkers || wasPrepared)) prepared.noteLoss()
    else if (isMarkers || (code === PLAN_IS_OUTDATED && wasPrepared)) prepared.forgetAll()
    return isMarkers && code === NO_SUCH_STATEMENT
  }

  #write(): void {
    const wire = this.#wire
    if (wire === undefined) return
    wire.stream.cork?.()
    if (this.#namings.length === 0) this.#writeStart(wire)
    for (const request of this.#requests.slice(this.#namings.length)) {
      const { sql, values, kind } = request
      const length = lengthOf(request)
      const naming = kind === 'own' ? this.prepared.nameOf(sql, length) : UNNAMED
      const { name, isParsed, evicted } = naming
      this.#namings.push(naming)
      if (evicted !== undefined) wire.close({ type: 'S', name: evicted })
      if (!isParsed) wire.parse({ name, text: sql })
      wire.bind({ statement: name, values })
      if (kind === 'caller' || kind === 'described') wire.describe({ type: 'P', name: '' })
      wire.execute({})
      // The server would hold the answer back until the Sync.
      if (length >= LARGE) wire.flush()
    }
    if (this.#isClosed) wire.sync()
    wire.stream.uncork?.()
  }

  /** A pooler may give each transaction another server. Before BEGIN, finding that out costs no work. */
  #writeStart(wire: Wire): void {
    const marker = this.startsWithBegin ? this.prepared.marker() : undefined
    for (const name of this.prepared.takeUnwanted()) wire.close({ type: 'S', name })
    this.#asksForMarker = marker !== undefined
    if (marker?.isParsed) wire.describe({ type: 'S', name: marker.name })
    else if (marker !== undefined) wire.parse({ name: marker.name, text: '' })
  }

  #takeRow(items: readonly (string | null)[]): void {
    if (this.#requests[this.#answered]!.kind === 'own') {
      const row: Record<string, unknown> = {}
      for (let at = 0; at < items.length; at++) row[itemName(at)] = items[at]
      this.#rows.push(row)
      return
    }
    try {
      this.#rows.push(this.#parseRow!(items))
    } catch (error) {
      this.#parserFailure ??= { error }
    }
  }

  /** The tag is a verb, and ends in a count if the verb has one. */
  #complete(tag: string): void {
    const request = this.#requests[this.#answered++]!
    const words = tag.split(' ')
    const count = Number(words.at(-1))
    if (this.#parserFailure !== undefined) request.reject(this.#parserFailure.error)
    else
      request.resolve({ command: words[0]!, rowCount: Number.isNaN(count) ? null : count, rows: this.#rows })
    this.#rows = []
    this.#parserFailure = undefined
  }
}
