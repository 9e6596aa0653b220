// Reads that wait for their turns one behind the other send their first statements together. Each starts once the one
// before has sent its own, runs as far as its first answer, and goes on only in its turn. So the session takes the
// answers in the order of the calls. A read that may have started on false grounds is run again in its turn.
import type { Load, Reading } from '#core'
import { hasCode } from '../../run/errors.js'
import type { Dispatcher } from '../dispatcher.js'
import { LiveTransaction } from '../transaction.js'
import { ReadTurn, type Request } from './turn.js'

type Read<T> = (turn: ReadTurn) => Promise<T>
type TakeTurn = <T>(task: () => Promise<T>) => Promise<T>

/** What a read that has sent its statement tells the next. */
interface Lead {
  readonly transaction: LiveTransaction
  /** It or one before it locks rows, and will bring the session up to date with them. */
  readonly hasLock: boolean
}

const START_AGAIN = new Error('The read must wait for its turn')

/** By the promise that its caller was given. */
const calls = new WeakMap<object, QueuedRead>()

export function queueRead<T>(dispatcher: Dispatcher, read: Read<T>, takeTurn: TakeTurn): Promise<T> {
  const { turns } = dispatcher
  const previous = turns.lastCall && calls.get(turns.lastCall)
  const call = new QueuedRead(dispatcher, read)
  const given = takeTurn(() => call.run() as Promise<T>)
  if (turns.lastCall !== given) return given
  calls.set(given, call)
  previous?.precede(call)
  return given
}

class QueuedRead {
  #next: QueuedRead | undefined
  /** Set while its statement is on the way. */
  #lead: Lead | undefined
  #start: ((lead: Lead) => void) | undefined
  #early: { readonly turn: SharingTurn; readonly outcome: Promise<unknown> } | undefined
  #openTurn: (() => void) | undefined
  #hasHadTurn = false

  constructor(
    readonly dispatcher: Dispatcher,
    private readonly read: Read<unknown>,
  ) {}

  precede(next: QueuedRead): void {
    this.#next = next
    // By way of a promise, it runs in the async context of its own caller.
    void new Promise<Lead>((start) => (next.#start = start)).then((lead) => next.#startEarly(lead))
    if (this.#lead !== undefined) this.passOn(this.#lead)
  }

  /** Call with undefined when the answer has come. */
  passOn(lead: Lead | undefined): void {
    this.#lead = lead
    if (lead !== undefined && this.#next !== undefined) this.#next.#start?.(lead)
  }

  #startEarly(lead: Lead): void {
    if (this.#hasHadTurn || lead.transaction.status !== 'open' || hasEdits(this.dispatcher)) return
    const turn = new SharingTurn(this, { ...lead, turn: new Promise((open) => (this.#openTurn = open)) })
    const outcome = this.read(turn)
    this.#early = { turn, outcome }
    // It has nothing to send, or not yet.
    const skip = (): void => void (turn.isEarly && this.passOn(lead))
    outcome.then(skip, skip)
  }

  run(): Promise<unknown> {
    this.#hasHadTurn = true
    this.#lead = undefined
    const again = (): Promise<unknown> => this.read(new SharingTurn(this, undefined))
    if (this.#early === undefined) return again()
    const { turn, outcome } = this.#early
    this.#openTurn!()
    return outcome.then(
      (result) => (turn.isEarly ? again() : result),
      (error: unknown) => (turn.isEarly || error === START_AGAIN ? again() : outcome),
    )
  }

  /** The error of a later read's statement, if that has made the transaction fail. */
  async laterFailure(): Promise<unknown> {
    for (let call = this.#next; call !== undefined; call = call.#next) {
      const [sent] = await Promise.allSettled([call.#early?.turn.sentEarly])
      if (sent.status === 'rejected') return sent.reason
    }
    return undefined
  }
}

function hasEdits({ progress }: Dispatcher): boolean {
  return progress.wasEdited && progress.hasEdits
}

class SharingTurn extends ReadTurn {
  sentEarly: Promise<unknown> | undefined

  constructor(
    private readonly call: QueuedRead,
    private early: (Lead & { readonly turn: Promise<void> }) | undefined,
  ) {
    super(call.dispatcher)
  }

  /** It was started before its turn, and has sent nothing. */
  get isEarly(): boolean {
    return this.early !== undefined
  }

  override autoflush(): Promise<void> | undefined {
    return this.isEarly ? undefined : super.autoflush()
  }

  override load(load: Load, reading?: Reading): Promise<object[]> {
    return this.early?.hasLock ? Promise.reject(START_AGAIN) : super.load(load, reading)
  }

  protected override async ask<T>(
    request: Request<T>,
    reading: Reading | undefined,
    locks: boolean,
  ): Promise<T> {
    const { early, call, dispatcher } = this
    this.early = undefined
    const transaction = early?.transaction ?? (await dispatcher.transaction())
    const lead = { transaction, hasLock: locks || early?.hasLock === true }
    const send = (): Promise<T> =>
      this.send(transaction, request, reading, locks, () => call.passOn(lead)).finally(() =>
        call.passOn(undefined),
      )
    if (early === undefined) return transaction.use(() => this.#explained(send()))
    const { contents } = transaction
    const sent = (this.sentEarly = send())
    await Promise.allSettled([sent, early.turn])
    const isSame =
      LiveTransaction.of(dispatcher.progress) === transaction && transaction.contents === contents
    if (!isSame || transaction.status !== 'open' || hasEdits(dispatcher)) throw START_AGAIN
    return transaction.use(() => sent)
  }

  #explained<T>(sent: Promise<T>): Promise<T> {
    return sent.catch(async (error: unknown) => {
      throw (hasCode(error, 'transaction-failed') && (await this.call.laterFailure())) || error
    })
  }
}
