// A second transaction that writes one row between two statements of the first.
import { setTimeout } from 'node:timers/promises'
import type { Bench } from './bench.js'

export class Interference {
  /** False if a lock kept it out. */
  hasWritten = false
  #count = 0
  #isOpen = false
  #committed: Promise<unknown> | undefined

  constructor(
    private readonly bench: Bench,
    private readonly statement: string,
    private readonly moment: number,
    /** It commits when a statement seems to wait for it. If that is a mistake, it is just another moment. */
    private readonly isSlow: boolean,
  ) {}

  /** The moment is counted in statements from now. */
  start(): void {
    const rival = this.bench.rival!
    this.bench.around = async (send) => {
      if (this.#count++ === this.moment) {
        await rival.run('begin')
        this.hasWritten = this.#isOpen = (await rival.run(this.statement).catch(() => 0)) === 1
        if (!this.hasWritten) await rival.run('rollback')
        if (!this.isSlow || this.bench.engine === 'sqlite') await this.#commit()
      }
      const sent = send()
      const ended = sent.then(
        () => false,
        () => false,
      )
      if (this.#isOpen && (await Promise.race([ended, setTimeout(25, true)]))) await this.#commit()
      return sent
    }
  }

  async end(): Promise<void> {
    this.bench.around = undefined
    await this.#commit()
  }

  async #commit(): Promise<void> {
    if (this.#isOpen) this.#committed = this.bench.rival!.run('commit')
    this.#isOpen = false
    await this.#committed
  }
}
