import { ref } from 'varve'
import { isPlainObject } from '#core'
import { SecretTexts } from './secret-texts.js'

/** A ref's place in the action that made it, and the ref which that action was given. */
const MADE = /^((?:[^:#~/@]+\/\d+\/)*)([^:#~/@]+[:~].*)$/s
/** The fields of a step that hold refs or prose, and those that hold column values. */
const REF_FIELDS = new Set('ref refs origin target keep aliases other read links parents'.split(' '))
const PROSE_FIELDS = new Set(['reason', 'message'])
const DATA_FIELDS = new Set(
  'values defaults was row stored equal changes statement result info batches results'.split(' '),
)

function isNamed(origin: string): boolean {
  return /^[^:~]+:/.test(origin)
}

/** A copy with other refs, and other prose. */
function mapRefs(
  value: unknown,
  each: (text: string, isProse: boolean) => string,
  field?: 'ref' | 'prose' | 'data',
): unknown {
  if (typeof value === 'string')
    return field === 'ref' || field === 'prose' ? each(value, field === 'prose') : value
  if (Array.isArray(value)) return value.map((item) => mapRefs(item, each, field))
  if (!isPlainObject(value)) return value
  const inherited = value['$varve'] === 'generated' ? undefined : field
  const fieldOf = (name: string): typeof field =>
    REF_FIELDS.has(name)
      ? 'ref'
      : PROSE_FIELDS.has(name)
        ? 'prose'
        : DATA_FIELDS.has(name)
          ? 'data'
          : undefined
  return Object.fromEntries(
    Object.entries(value).map(([name, item]) => [name, mapRefs(item, each, inherited ?? fieldOf(name))]),
  )
}

/** Numbers the anonymous refs of a run as they appear, so that `Book~k3x9…-1f` is `Book~1` in every run. */
export class RefNames {
  readonly #numbers = new Map<string, number>()
  /** Only this process's own token, which no text of a user's holds by chance. */
  readonly #token = new RegExp(ref('Any').replace(/^Any(.*-).*/, '$1[0-9a-z]+'), 'g')

  #numberOf(name: string): string {
    if (!this.#numbers.has(name)) this.#numbers.set(name, this.#numbers.size + 1)
    return `~${this.#numbers.get(name)}`
  }

  /** A copy as JSON would give it. */
  rename<T>(value: T): T {
    return JSON.parse(JSON.stringify(value).replace(this.#token, (token) => this.#numberOf(token))) as T
  }

  /** Numbers the named refs too, since a name may be made of any value. */
  withoutNames<T>(steps: T): T {
    const origins = new SecretTexts(3)
    const numbered = (origin: string): string =>
      isNamed(origin) ? origin.slice(0, origin.indexOf(':')) + this.#numberOf(origin) : origin
    const renamed = mapRefs(steps, (text, isProse) =>
      isProse
        ? text
        : text.replace(
            MADE,
            (_, place: string, origin: string) => (
              isNamed(origin) && origins.add(origin),
              place + numbered(origin)
            ),
          ),
    )
    return mapRefs(renamed, (text, isProse) => (isProse ? origins.replaceIn(text, numbered) : text)) as T
  }
}

/** Pairs the refs of a run with the recorded ones, one to one. */
export class RefPairs {
  readonly #recorded = new Map<string, string>()
  readonly #taken = new Set<string>()

  /** With `hasNoNames`, the file has numbers for named refs too. */
  constructor(private readonly hasNoNames: boolean) {}

  /** The two lists are from the same places of two actions. */
  learn(recorded: readonly string[], actual: readonly string[]): void {
    actual.forEach((text, at) => {
      const [own, theirs] = [text, recorded[at] ?? ''].map((each) => MADE.exec(each)?.[2])
      if (own === undefined || theirs === undefined || isNamed(theirs) || (isNamed(own) && !this.hasNoNames))
        return
      if (this.#recorded.has(own) || this.#taken.has(theirs) || own.split(/[:~]/)[0] !== theirs.split('~')[0])
        return
      this.#recorded.set(own, theirs)
      this.#taken.add(theirs)
    })
  }

  /** A row that was read again has a number in its ref, which depends on the order of the loads. It is left out. */
  readonly asRecorded = (text: string): string =>
    text
      .replace(MADE, (_, place: string, origin: string) => place + (this.#recorded.get(origin) ?? origin))
      .replace(/^([^:#~/@]+)@\d+#/, '$1@#')
}
