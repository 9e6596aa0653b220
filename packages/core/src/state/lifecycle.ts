// The state machine of an object. Every change of state is a row of this table, and goes through `changeState`.

/** Where an object stands between the session and the database. */
export type ObjectState = 'transient' | 'pending' | 'persistent' | 'deleted' | 'detached'

/** A `stub` is no object yet: it stands for a row that others refer to, and that was never read. */
export type Stage = ObjectState | 'stub'

/** The ten changes of state, and `created` for an object that an action made. */
export type EventType =
  | 'created'
  | 'transientToPending'
  | 'pendingToPersistent'
  | 'pendingToTransient'
  | 'loadedAsPersistent'
  | 'persistentToTransient'
  | 'persistentToDeleted'
  | 'deletedToPersistent'
  | 'deletedToDetached'
  | 'persistentToDetached'
  | 'detachedToPersistent'

type Transitions = { readonly [From in Stage]?: readonly [to: Stage, event?: EventType] }

/** By cause, and then by the state before. A commit, a rollback and `close` also expunge what cannot stay. */
const TRANSITIONS = {
  add: {
    transient: ['pending', 'transientToPending'],
    detached: ['persistent', 'detachedToPersistent'],
  },
  expunge: {
    pending: ['transient', 'pendingToTransient'],
    persistent: ['detached', 'persistentToDetached'],
    deleted: ['detached', 'deletedToDetached'],
  },
  load: {
    stub: ['persistent', 'loadedAsPersistent'],
  },
  insert: {
    pending: ['persistent', 'pendingToPersistent'],
  },
  delete: {
    persistent: ['deleted', 'persistentToDeleted'],
  },
  rollback: {
    persistent: ['transient', 'persistentToTransient'],
    detached: ['transient', 'persistentToTransient'],
    deleted: ['persistent', 'deletedToPersistent'],
  },
  makeTransient: {
    detached: ['transient'],
  },
  makeTransientToDetached: {
    transient: ['detached'],
  },
  prune: {
    // An upsert that names the row of another object. Its ref names that one from then on.
    pending: ['stub', 'pendingToPersistent'],
    persistent: ['stub'],
    deleted: ['stub'],
    detached: ['stub'],
  },
} as const satisfies Record<string, Transitions>

export type Cause = keyof typeof TRANSITIONS

/** Changes the state of an object that its editor owns, and returns the event if there is one. */
export function changeState(object: { readonly state: Stage }, cause: Cause): EventType | undefined {
  const transition = (TRANSITIONS[cause] as Transitions)[object.state]
  if (transition === undefined)
    throw new TypeError(`A ${object.state} object has no transition for ${cause}.`)
  ;(object as { state: Stage }).state = transition[0]
  return transition[1]
}
