// Turns the database's names into a program's. The English can be wrong, but a name is never invalid.
import pluralize from 'pluralize'

/** Words of databases that the library gets wrong. They are not added to its rules, which all its users share. */
const PLURALS = Object.entries({
  cache: 'caches',
  canvas: 'canvases',
  cookie: 'cookies',
  data: 'data',
  feedback: 'feedback',
  metadata: 'metadata',
  schema: 'schemas',
  sku: 'skus',
  sms: 'sms',
})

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

function inflect(name: string, form: 'singular' | 'plural'): string {
  const words = wordsOf(name)
  const last = words.pop() ?? ''
  const known = PLURALS.find((forms) => forms.includes(last))?.[form === 'singular' ? 0 : 1]
  return camelCase([...words, known ?? (pluralize[form](last) || last)].join(' '))
}

/** `order_statuses` becomes `orderStatus`. */
export function singular(name: string): string {
  return inflect(name, 'singular')
}

/** `Category` becomes `categories`. A word of another script gets `List`. */
export function plural(name: string): string {
  const one = singular(name)
  return one === '' || /[a-z\d]$/i.test(one) ? inflect(one, 'plural') : `${one}List`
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
