// Tells the listeners of a store what happens, in order, and waits for each.
import type { Session, SessionEvent } from 'varve'
import type { KnownAction } from '#core'
import type { HookName, Listeners } from './listeners.js'
import { afterCommit } from './surroundings.js'
import type { Turns } from './turns.js'

type Call = readonly [HookName, object]

const ENDED =
  'The transaction has just ended, so its listeners cannot call the store: nobody would end the next one. Read the session that they are given, or start a db.transaction().'

/** The hooks that cannot call the store, and what they are told. */
const REFUSALS: Partial<Record<HookName, string>> = {
  beforeAttach: 'A beforeAttach listener cannot call the store. Do that in afterAttach.',
  begin: 'A begin hook cannot call the store. Run its statements on the kysely that it is given.',
  afterCommit: ENDED,
  afterRollback: ENDED,
}

const ENDINGS: readonly KnownAction['type'][] = ['varve/committed', 'varve/rolledBack', 'varve/closed']

function isAttach({ type }: SessionEvent): boolean {
  return type === 'transientToPending' || type === 'detachedToPersistent'
}

export class Announcer {
  constructor(
    private readonly listeners: Listeners,
    private readonly turns: Turns,
    private readonly store: { getState(): Session },
  ) {}

  has(name: HookName): boolean {
    return this.listeners.of(name).length > 0
  }

  /** Each listener sees the session as the one before left it. Resolves to what the last one returned. */
  async hook(name: HookName, more?: object): Promise<unknown> {
    let returned: unknown
    for (const listener of this.listeners.of(name)) {
      const scene = { session: this.store.getState(), ...more }
      const call = (): unknown => listener({ store: this.turns.storeForHook(this.store), ...scene } as never)
      returned = await this.turns.callOut(
        name === 'afterCommit' ? () => afterCommit(call) : call,
        REFUSALS[name],
      )
    }
    return returned
  }

  /** `session` is the one that the store is about to take. */
  beforeAction(session: Session, events: readonly SessionEvent[]): Promise<void> | undefined {
    const calls = events.filter(isAttach).map((event): Call => ['beforeAttach', { ...event, session }])
    return this.#call(calls, REFUSALS.beforeAttach)
  }

  afterAction(
    action: KnownAction,
    before: Session,
    events: readonly SessionEvent[],
  ): Promise<void> | undefined {
    const scene = { store: this.store, session: this.store.getState() }
    const calls: Call[] = [['action', { ...scene, action, before, events }]]
    for (const event of events) {
      if (isAttach(event)) calls.push(['afterAttach', { ...event, ...scene }])
      calls.push([event.type, { ...event, ...scene }])
    }
    return this.#call(calls, ENDINGS.includes(action.type) ? ENDED : undefined)
  }

  #call(calls: readonly Call[], refusal: string | undefined): Promise<void> | undefined {
    if (!calls.some(([name]) => this.has(name))) return undefined
    return this.turns.callOut(async () => {
      const store = this.turns.storeForHook(this.store)
      const within = this.turns.resumer()
      for (const [name, given] of calls) {
        const payload = store !== this.store && 'store' in given ? { ...given, store } : given
        for (const listener of this.listeners.of(name)) await within(() => listener(payload as never))
      }
    }, refusal)
  }
}
