import type { Transaction } from 'kysely'
import { type Action, type Plan, type Schema, type Session, type SessionEvent, VarveError } from 'varve'
import { quoteName, suggest } from '#core'

interface Scene<S extends Schema, St> {
  readonly store: St
  readonly session: Session<S>
}

/** What the listener of each event or hook is given. `St` is the store. */
export type HookPayloads<S extends Schema, DB, St> = Record<
  SessionEvent['type'] | 'afterAttach',
  SessionEvent<S> & Scene<S, St>
> & {
  /** `session` is the one that the store is about to take. Throw to refuse the action. */
  beforeAttach: SessionEvent<S> & { readonly session: Session<S> }
  /** Each action that changed the session, the effect layer's own reports included. */
  action: Scene<S, St> & {
    readonly action: Action
    readonly before: Session<S>
    readonly events: readonly SessionEvent<S>[]
  }
  /** First in the transaction of each database, for settings that are local to it. */
  begin: { readonly kysely: Transaction<DB>; readonly session: Session<S> }
  /** Before a flush that has work. What it dispatches is a part of that flush. */
  beforeFlush: Scene<S, St>
  /** After a flush that wrote something, inside its transaction. */
  afterFlush: Scene<S, St> & { readonly plan: Plan }
  /** After a real COMMIT. Neither this nor `afterRollback` can call the store. */
  afterCommit: Scene<S, St>
  afterRollback: Scene<S, St>
}

export type HookName = keyof HookPayloads<Schema, unknown, unknown>
export type Listener = (payload: never) => unknown

/** For each hook, whether it is about one object. */
const HOOKS: Record<HookName, boolean> = {
  created: true,
  transientToPending: true,
  pendingToPersistent: true,
  pendingToTransient: true,
  loadedAsPersistent: true,
  persistentToTransient: true,
  persistentToDeleted: true,
  deletedToPersistent: true,
  deletedToDetached: true,
  persistentToDetached: true,
  detachedToPersistent: true,
  beforeAttach: true,
  afterAttach: true,
  action: true,
  begin: false,
  beforeFlush: false,
  afterFlush: false,
  afterCommit: false,
  afterRollback: false,
}

const NONE: readonly Listener[] = []

export class Listeners {
  readonly #byName = new Map<HookName, readonly Listener[]>()
  #watchers = 0

  /** A store's listeners follow those of its database handle. */
  constructor(private readonly inherited?: Listeners) {}

  /** Whether any listener needs the events of each action. */
  get watchesActions(): boolean {
    return this.#watchers > 0 || this.inherited?.watchesActions === true
  }

  /** Whether all that would hear through `other` hear through this too. */
  includes(other: Listeners): boolean {
    return (Object.keys(HOOKS) as HookName[]).every((name) =>
      other.of(name).every((listener) => this.of(name).includes(listener)),
    )
  }

  of(name: HookName): readonly Listener[] {
    const [first, own] = [this.inherited?.of(name) ?? NONE, this.#byName.get(name) ?? NONE]
    return own.length === 0 ? first : [...first, ...own]
  }

  add(name: HookName, listener: Listener): () => void {
    if (!Object.hasOwn(HOOKS, name)) {
      throw new VarveError(
        'invalid-option',
        `There is no event or hook ${quoteName(name)}. ${suggest(String(name), Object.keys(HOOKS))}`,
      )
    }
    if (typeof listener !== 'function')
      throw new VarveError('invalid-option', `The listener for ${name} must be a function.`)
    const entry: Listener = (payload) => listener(payload)
    this.#byName.set(name, [...(this.#byName.get(name) ?? NONE), entry])
    this.#watchers += Number(HOOKS[name])
    return () => {
      const listeners = this.#byName.get(name)!
      if (!listeners.includes(entry)) return
      this.#byName.set(
        name,
        listeners.filter((each) => each !== entry),
      )
      this.#watchers -= Number(HOOKS[name])
    }
  }
}
