// Turns the database's names into a program's. The English is by rule, so it can be wrong, but a name is never invalid.

const IRREGULAR = Object.entries({
  person: 'people',
  child: 'children',
  man: 'men',
  woman: 'women',
  index: 'indices',
  criterion: 'criteria',
  analysis: 'analyses',
  diagnosis: 'diagnoses',
  quiz: 'quizzes',
  shelf: 'shelves',
  leaf: 'leaves',
})
const UNCOUNTABLE = /^(?:staff|news|series|species|media|(?:meta)?data|information|equipment|feedback|sms)$/
const ADDS_ES = /(?:ss|x|zz|ch|sh|^(?:status|alias|bus|bonus|campus|virus|census|canvas|hero))$/
/** Plurals that look as if they had gained more than an s. */
const ADDS_ONLY_S = /^(?:movie|cookie|tie|pie|cache|niche)s$/

function wordsOf(name: string): string[] {
  const spaced = name.replace(/(?<=[\p{Ll}\p{Nd}])(?=\p{Lu})|(?<=\p{Lu})(?=\p{Lu}\p{Ll}{2})/gu, ' ')
  return spaced.toLowerCase().match(/[\p{L}\p{M}\p{Nd}]+/gu) ?? []
}

/** `Order Details` becomes `OrderDetails`. Empty if the name has no letter or digit. */
export function pascalCase(name: string): string {
  return wordsOf(name)
    .map((word) => word.replace(/^./u, (first) => first.toUpperCase()))
    .join('')
}

/** `CustomerID` becomes `customerId`. Empty if the name has no letter or digit. */
export function camelCase(name: string): string {
  const [first = '', ...rest] = wordsOf(name)
  return first + pascalCase(rest.join(' '))
}

function withLastWord(name: string, change: (word: string) => string): string {
  const words = wordsOf(name)
  const last = words.pop() ?? ''
  return camelCase([...words, last === '' || UNCOUNTABLE.test(last) ? last : change(last)].join(' '))
}

/** `order_statuses` becomes `orderStatus`. */
export function singular(name: string): string {
  return withLastWord(name, (word) => {
    const irregular = IRREGULAR.find(([, many]) => many === word)
    if (irregular !== undefined) return irregular[0]
    if (ADDS_ONLY_S.test(word) || /^(?:menu|sku|api|emoji|wiki)s$/.test(word)) return word.slice(0, -1)
    if (word.endsWith('ies')) return `${word.slice(0, -3)}y`
    if (word.endsWith('es') && ADDS_ES.test(word.slice(0, -2))) return word.slice(0, -2)
    return /..[^sui]s$/.test(word) && !ADDS_ES.test(word) ? word.slice(0, -1) : word
  })
}

/** `Category` becomes `categories`. */
export function plural(name: string): string {
  return withLastWord(singular(name), (word) => {
    const irregular = IRREGULAR.find(([one]) => one === word)
    if (irregular !== undefined) return irregular[1]
    if (/[^aeiou]y$/.test(word)) return `${word.slice(0, -1)}ies`
    if (ADDS_ES.test(word) || word.endsWith('s')) return `${word}es`
    return /[a-z\d]$/.test(word) ? `${word}s` : `${word} list`
  })
}

/** Hands out names that are distinct, and that no plain object has already. */
export class Names {
  readonly #taken = new Set<string>()

  /** The first candidate that is free, or else the last with a number. */
  take(...candidates: string[]): string {
    const usable = candidates
      .filter((name) => name !== '')
      .map((name) => (/^\d/.test(name) ? `_${name}` : name in Object.prototype ? `${name}_` : name))
    let name = usable.find((each) => !this.#taken.has(each))
    for (let number = 2; name === undefined || this.#taken.has(name); number++)
      name = `${usable.at(-1)}${number}`
    this.#taken.add(name)
    return name
  }
}
