// The work of one transaction, and what it has been told that it did.
import { sql } from 'kysely'
import { createActions, defineSchema, entity, increment, integer } from 'varve'
import type { Store } from 'varve/kysely'
import type { Random } from '../random.js'

export const schema = defineSchema({
  Entry: entity('entry', { id: integer().primaryKey() }),
  Remote: entity('remote', { id: integer().primaryKey() }),
  Mark: entity('mark', { id: integer().primaryKey() }),
  Account: entity('account', { id: integer().primaryKey(), balance: integer() }),
})
const actions = createActions(schema)

const SIMPLE = [
  'add',
  'add',
  'pay',
  'flush',
  'try to flush',
  'try to read',
  'own query',
  'own queries',
] as const

export type Step =
  | (typeof SIMPLE)[number]
  | { readonly savepoint: readonly Step[]; readonly then: 'release' | 'roll back' | 'release or roll back' }

export interface Effect {
  /** In both `entry` and `remote`. */
  readonly added: readonly number[]
  /** In `entry` alone. */
  readonly inserted: readonly number[]
  readonly paid: number
}

export const NOTHING: Effect = { added: [], inserted: [], paid: 0 }

export function randomSteps(random: Random, depth = 0): Step[] {
  return Array.from({ length: random.between(1, depth === 0 ? 4 : 2) }, () =>
    depth < 2 && random.chance(0.2)
      ? {
          savepoint: randomSteps(random, depth + 1),
          then: random.pick(['release', 'roll back', 'release or roll back'] as const),
        }
      : random.pick(SIMPLE),
  )
}

export class Program {
  /** What a commit must now make durable. */
  effect = NOTHING
  #lastId = 0
  #depth = 0

  async run(store: Store<typeof schema>, steps: readonly Step[]): Promise<void> {
    for (const step of steps) await this.#step(store, step)
  }

  async #step(store: Store<typeof schema>, step: Step): Promise<void> {
    const before = this.effect
    const ignore = (): undefined => undefined
    switch (step) {
      case 'add': {
        const id = ++this.#lastId
        await store.dispatch(actions.batch([actions.add('Entry', { id }), actions.add('Remote', { id })]))
        this.effect = { ...before, added: [...before.added, id] }
        return
      }
      case 'pay':
        await store.dispatch(actions.update((await store.get('Account', 1))!, { balance: increment(1) }))
        this.effect = { ...before, paid: before.paid + 1 }
        return
      case 'flush':
        return void (await store.flush())
      case 'try to flush':
        return void (await store.flush({ recoverable: true }).catch(ignore))
      case 'try to read':
        return void (await store.find('Mark').catch(ignore))
      case 'own query':
      case 'own queries': {
        const ids = Array.from({ length: step === 'own query' ? 1 : 3 }, () => ++this.#lastId)
        await store.execute((own) =>
          Promise.all(ids.map((id) => sql`insert into entry values (${id})`.execute(own))),
        )
        this.effect = { ...before, inserted: [...before.inserted, ...ids] }
        return
      }
    }
    await store.savepoint()
    const outside = this.#depth++
    try {
      await this.run(store, step.savepoint)
      if (step.then !== 'roll back') {
        await store.releaseSavepoint()
        this.#depth--
        return
      }
    } catch (error) {
      if (step.then === 'release') throw error
    }
    // A failure in an inner savepoint leaves that one open too.
    for (; this.#depth > outside; this.#depth--) await store.rollbackSavepoint()
    this.effect = before
  }
}
