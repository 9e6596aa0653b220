// Tells whether an object was read from this very session, which a ref cannot: `Book#7` is the same in every session.
import type { Tracked } from './tracked.js'

/** Shared by all the values of a session, from its first object on. */
export interface Lineage {
  /** What actions call it. It is given when one is first needed, and never changes. */
  name: string | undefined
}

/** One step in the life of a session. It is the owner token of all that the step made. */
export interface Revision {
  readonly lineage: Lineage
  readonly number: number
}

/** An empty session has no revision, so that each use of it starts a lineage of its own. */
export function revisionAfter(previous: Revision | undefined): Revision {
  return { lineage: previous?.lineage ?? { name: undefined }, number: (previous?.number ?? 0) + 1 }
}

/** The step that made this copy of an object. */
export function revisionOf(object: Tracked): Revision {
  return object.owner as Revision
}
