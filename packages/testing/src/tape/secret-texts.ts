/** Finds any of many texts inside another, in one pass. */
export class SecretTexts {
  /** By their first characters. */
  readonly #texts = new Map<string, Set<string>>()

  /** A text that is shorter than `shortest` is not looked for. */
  constructor(private readonly shortest: number) {}

  add(text: string): void {
    if (text.length < this.shortest) return
    const start = text.slice(0, this.shortest)
    this.#texts.set(start, (this.#texts.get(start) ?? new Set<string>()).add(text))
  }

  has(text: string): boolean {
    return this.#texts.get(text.slice(0, this.shortest))?.has(text) === true
  }

  /** Where several start at one place, the longest counts. */
  replaceIn(text: string, replacement: (found: string) => string): string {
    let replaced = ''
    let kept = 0
    for (let at = 0; at + this.shortest <= text.length; at++) {
      let found = ''
      for (const each of this.#texts.get(text.slice(at, at + this.shortest)) ?? [])
        if (each.length > found.length && text.startsWith(each, at)) found = each
      if (found === '') continue
      replaced += text.slice(kept, at) + replacement(found)
      kept = at + found.length
      at = kept - 1
    }
    return replaced + text.slice(kept)
  }
}
