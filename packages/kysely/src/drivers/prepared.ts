// Which statements are prepared on a connection, and under what names.

const REPEATABLE = /^(?:select|with|insert|update|delete) /
/**
 * A prepared statement keeps the types of its parameters, and a migration may change the column that one was inferred
 * from, or replace a type of the user's. So each must be cast to a built-in type.
 */
const UNSURE_PARAMETER =
  /\$\d+(?!\d|::(?:text|integer|smallint|bigint|int[248]|numeric|float8|double precision|boolean|uuid|date|timestamp|timestamptz|jsonb?|bytea|varchar)(?![\w."]))/
/** A plan that is kept was made for a few rows. Beside the work on many, making one costs nothing. */
const MOST_PARAMETER_LENGTH = 2000
const LOSSES_TO_GIVE_UP = 3

const preparing = new WeakSet<object>()

/** An instance of Kysely shares its adapter with its transactions, and with no other database. */
export function markAsPreparing<Adapter extends object>(adapter: Adapter): Adapter {
  preparing.add(adapter)
  return adapter
}

export function isPreparing(adapter: object): boolean {
  return preparing.has(adapter)
}

/** What the connections of one pool have in common. */
export class PreparePolicy {
  #transactions = 0
  #losses = 0

  constructor(private readonly most: number) {}

  /** Zero once the statements are lost often, as behind a pooler that does not keep track of them. */
  get capacity(): number {
    return this.#losses >= LOSSES_TO_GIVE_UP && this.#losses * 100 > this.#transactions ? 0 : this.most
  }

  noteTransaction(): void {
    if (this.capacity > 0) this.#transactions++
  }

  noteLoss(): void {
    this.#losses++
  }
}

/** How to send one statement. */
export interface Naming {
  /** Empty for one that is not kept. */
  readonly name: string
  readonly isParsed: boolean
  /** To be closed first. */
  readonly evicted?: string | undefined
}

export const UNNAMED: Naming = { name: '', isParsed: false }

/** Behind a pooler, clients share the server's names. */
function newPrefix(): string {
  return `varve_${crypto.randomUUID().replaceAll('-', '')}`
}

export class PreparedStatements {
  /** By text, with the one that was used last at the end. */
  readonly #names = new Map<string, string>()
  #unwanted: string[] = []
  /** The name of an empty statement that was prepared before all the others. Where it is, they are too. */
  #marker: string | undefined
  #count = 0

  constructor(private readonly policy: PreparePolicy) {}

  /** Call as a transaction begins. The server must be asked for the marker, or given it if it is new. */
  marker(): Naming | undefined {
    this.policy.noteTransaction()
    if (this.policy.capacity === 0) this.forgetAll()
    else if (this.#marker === undefined) return { name: (this.#marker = newPrefix()), isParsed: false }
    return this.#marker === undefined ? undefined : { name: this.#marker, isParsed: true }
  }

  nameOf(sql: string, parameterLength: number): Naming {
    if (this.#marker === undefined || parameterLength > MOST_PARAMETER_LENGTH) return UNNAMED
    const known = this.#names.get(sql)
    if (known !== undefined) {
      this.#names.delete(sql)
      this.#names.set(sql, known)
      return { name: known, isParsed: true }
    }
    // The marker takes one place.
    const room = this.policy.capacity - 1
    if (room < 1 || !REPEATABLE.test(sql) || UNSURE_PARAMETER.test(sql)) return UNNAMED
    const [oldest] = this.#names.size >= room ? this.#names : []
    if (oldest !== undefined) this.#names.delete(oldest[0])
    const name = `${this.#marker}_${++this.#count}`
    this.#names.set(sql, name)
    return { name, isParsed: false, evicted: oldest?.[1] }
  }

  /** For a statement that failed or was skipped, with all the messages that went with it. */
  forget(sql: string, { name, evicted }: Naming): void {
    if (this.#names.get(sql) === name) this.#names.delete(sql)
    for (const each of [name, evicted]) if (each) this.#unwanted.push(each)
  }

  forgetAll(): void {
    if (this.#marker !== undefined) this.#unwanted.push(this.#marker, ...this.#names.values())
    this.#names.clear()
    this.#marker = undefined
  }

  /** The server does not have what was prepared. */
  noteLoss(): void {
    this.policy.noteLoss()
    this.forgetAll()
  }

  /** The names to close. It is no error if the server does not have one. */
  takeUnwanted(): readonly string[] {
    return this.#unwanted.splice(0)
  }
}
