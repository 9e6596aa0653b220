import { createSession, diff, type Session } from 'varve'
import { differingObjects, isPlainObject, type ObjectSummary, type PlanValue } from '#core'
import type { Change, PageObject, Status } from './page/data.js'

const MOST_CHARACTERS = 300

export function clipped(text: string, most = MOST_CHARACTERS): string {
  return text.length > most
    ? `${text.slice(0, most)}… (${text.length.toLocaleString('en-US')} characters)`
    : text
}

export function spellValue(value: PlanValue): string {
  if (!isPlainObject(value)) return clipped(JSON.stringify(value))
  const { $varve: kind, attribute, ref, by } = value as Record<string, unknown>
  return kind === 'generated'
    ? `<${attribute} of ${ref}>`
    : kind === 'increment'
      ? `<itself + ${by}>`
      : `<${kind}>`
}

/** Numbers the objects of a run, and says what each step did to them. */
export class Objects {
  readonly all: PageObject[] = []
  readonly #indexes = new Map<string, number>()
  readonly #statuses: Status[] = []
  readonly #last = new Map<number, Session>()

  /** -1 for a ref that no step has shown. */
  indexOf(session: number | undefined, ref: string): number {
    return this.#indexes.get(`${session} ${ref}`) ?? -1
  }

  #meet(session: number, { ref, entity, key, label }: ObjectSummary): number {
    let index = this.indexOf(session, ref)
    if (index < 0) {
      index = this.all.push({ ref, entity, session, key: '', hint: '' }) - 1
      this.#indexes.set(`${session} ${ref}`, index)
    }
    const shown = this.all[index]!
    if (key !== undefined) shown.key = clipped(key.join(', '), 60)
    if (label !== undefined) shown.hint = label.slice(0, 80)
    return index
  }

  /** The changes from the last value of a session to this one. */
  advance(session: number, after: Session): Change[] {
    const before = this.#last.get(session) ?? createSession(after.schema)
    this.#last.set(session, after)
    const statuses = new Map<number, Status>()
    for (const { formerRef, now } of differingObjects(before, after)) {
      const left = formerRef === undefined ? -1 : this.indexOf(session, formerRef)
      if (left >= 0 && !statuses.has(left)) statuses.set(left, 'gone')
      if (now !== undefined) statuses.set(this.#meet(session, now), now.status)
    }
    const changes = new Map<number, Change>()
    const changeOf = (object: number): Change => {
      const status = (this.#statuses[object] = statuses.get(object) ?? this.#statuses[object]!)
      if (!changes.has(object)) changes.set(object, { object, status, values: [] })
      return changes.get(object)!
    }
    for (const [object, status] of statuses) if (status !== this.#statuses[object]) changeOf(object)
    const { objects, links } = diff(before, after)
    for (const { ref, before: was, after: is } of objects) {
      if (is === null) continue
      const { values } = changeOf(this.indexOf(session, ref))
      for (const name of Object.keys({ ...was?.values, ...is.values })) {
        const [from = null, to = null] = [was?.values[name], is.values[name]].map((value) =>
          value === undefined ? null : spellValue(value),
        )
        values.push([name, from, to])
      }
    }
    for (const { ref, relation, target, linked } of links) {
      const object = this.indexOf(session, ref)
      if (object >= 0 && statuses.get(object) !== 'gone')
        (changeOf(object).links ??= []).push(linked ? [relation, null, target] : [relation, target, null])
    }
    return [...changes.values()]
  }
}
