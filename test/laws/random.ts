import { createHash } from 'node:crypto'

/** Seeded choices, for generators that decide as they go. */
export class Random {
  #state: number

  constructor(readonly seed: number) {
    // Neighbouring seeds must not give similar cases.
    this.#state = createHash('md5').update(String(seed)).digest().readUInt32LE() || 1
  }

  /** From 0 up to but not including 1, by xorshift. */
  fraction(): number {
    this.#state ^= this.#state << 13
    this.#state ^= this.#state >>> 17
    this.#state ^= this.#state << 5
    return (Math.imul(this.#state, 0x9e3779b1) >>> 0) / 2 ** 32
  }

  /** Both ends are included. */
  between(least: number, most: number): number {
    return least + Math.floor(this.fraction() * (most - least + 1))
  }

  chance(probability: number): boolean {
    return this.fraction() < probability
  }

  pick<T>(items: readonly T[]): T {
    return items[this.between(0, items.length - 1)]!
  }

  shuffled<T>(items: readonly T[]): T[] {
    const rest = [...items]
    return items.map(() => rest.splice(this.between(0, rest.length - 1), 1)[0]!)
  }
}
