// A replay has no live handle, so its listeners may watch a recording, but not take part in it.
import { AsyncLocalStorage } from 'node:async_hooks'
import { VarveError } from 'varve'
import { type HookName, type Listener, Listeners } from '#kysely'

interface Call {
  readonly name: HookName
  hasActed: boolean
}

export class LiveListeners extends Listeners {
  readonly #calls = new AsyncLocalStorage<Call>()

  /** `refuse` ends the recording. */
  constructor(
    private readonly live: Listeners,
    private readonly refuse: (error: VarveError) => void,
  ) {
    super(live)
  }

  #refusal(name: HookName, what: string, cause?: unknown): never {
    const message = `This run cannot be recorded: the live handle's ${name} listener ${what}, and a replay has no live handle. Register the listener on the fixture's db instead.`
    const error = new VarveError('invalid-option', message, { cause })
    this.refuse(error)
    throw error
  }

  /** What a `begin` listener does is the database's affair: its effects, and its failure, are in the answers. */
  override of(name: HookName): readonly Listener[] {
    if (name === 'begin') return this.live.of(name)
    return this.live.of(name).map((listener) => async (payload) => {
      const call = { name, hasActed: false }
      try {
        await this.#calls.run(call, () => listener(payload))
      } catch (error) {
        this.#refusal(name, call.hasActed ? 'uses the store' : 'threw an error', error)
      }
    })
  }

  /** Throws if one of the listeners is behind what is happening now. */
  checkNotActing(): void {
    const call = this.#calls.getStore()
    if (call === undefined) return
    call.hasActed = true
    this.#refusal(call.name, 'uses the store')
  }
}
