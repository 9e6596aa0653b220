// What the page is given. Objects are named by their index in `Timeline.objects`, and every value is text.

/** The five states, with two kinds of persistent object that have work to flush. `gone` is not in the session at all. */
export type Status =
  'transient' | 'pending' | 'persistent' | 'edited' | 'marked' | 'deleted' | 'detached' | 'gone'

export interface PageObject {
  readonly ref: string
  readonly entity: string
  readonly session: number
  /** Its key, once it has one. */
  key: string
  /** Its first text value, by which a person may know it. */
  hint: string
}

/** An attribute, its value before and its value after. Null where there is none. */
export type ValueChange = readonly [name: string, before: string | null, after: string | null]

export interface Change {
  readonly object: number
  readonly status: Status
  readonly values: ValueChange[]
  /** Members that a collection gained or lost. */
  links?: ValueChange[]
}

export interface PlanPart {
  readonly heading: string
  /** The object is -1 for a row that has none of its own. */
  readonly rows: readonly (readonly [object: number, reason: string, values: string])[]
}

export interface PageStep {
  /** Its place in the file, from 1. */
  readonly number: number
  readonly session?: number | undefined
  readonly title: string
  readonly kind: 'edit' | 'read' | 'write' | 'control' | 'failed'
  readonly summary: string
  /** The step as the file has it, perhaps cut. */
  readonly source: string
  readonly error?: string | undefined
  readonly changes: readonly Change[]
  readonly events: readonly (readonly [type: string, objects: readonly number[]])[]
  readonly plan?: readonly PlanPart[] | undefined
  /** What the transaction that ends here wrote in all, where that is what a replay compares. */
  readonly writes?: readonly (readonly [object: number, subject: string, values: string])[] | undefined
  readonly sql?: readonly (readonly [sql: string, parameters: string])[] | undefined
}

export interface Timeline {
  readonly title: string
  readonly summary: string
  readonly objects: readonly PageObject[]
  readonly steps: readonly PageStep[]
  readonly divergence?: string | undefined
}

/** What is chosen in the page. */
export interface Choice {
  /** An index into `Timeline.steps`. */
  readonly step: number
  readonly object: number | undefined
}

/** For each object, the steps that changed it, in order. */
export type Lives = readonly (readonly (readonly [step: number, change: Change])[])[]
