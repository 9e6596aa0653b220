// Which texts a database may hold equal. A file does not know its collations, so this allows for all that they may ignore.

const ALPHABET = [...'ABCDEFGHIJKLMNOPQRSTUVWXYZ']
const NOT_ASCII = /[^\p{ASCII}]/gu

const { compare } = new Intl.Collator('en', { sensitivity: 'base' })
/** One spelling for each letter met so far, in the collator's order. A ligature is spelt with two. */
let alphabet: string[] | undefined
const baseLetters = new Map([['Þ', 'TH']])

/** `O` for `Ø`, and the same kana for both scripts: Unicode's collation ties letters that its decomposition does not. */
function baseLetter(letter: string): string {
  const known = baseLetters.get(letter)
  if (known !== undefined) return known
  alphabet ??= ['', ...'0123456789', ...ALPHABET.flatMap((a) => [a, ...ALPHABET.map((b) => a + b)])]
  let [low, high] = [0, alphabet.length]
  while (low < high) {
    const middle = (low + high) >> 1
    if (compare(alphabet[middle]!, letter) < 0) low = middle + 1
    else high = middle
  }
  if (low === alphabet.length || compare(alphabet[low]!, letter) !== 0) alphabet.splice(low, 0, letter)
  baseLetters.set(letter, alphabet[low]!)
  return alphabet[low]!
}

/** Leaves out case, accents, spaces, punctuation and leading zeros. */
function fold(text: string): string {
  return text
    .normalize('NFKD')
    .toUpperCase()
    .replace(/[^\p{L}\p{N}]/gu, '')
    .replace(NOT_ASCII, baseLetter)
    .replace(/(?<!\d)0+/g, '')
}

/** The same for all texts that may be equal. It also leaves out how a language spells a letter out: `ü` as `ue`, `å` as `aa`. */
export function outlineOf(text: string): string {
  return fold(text)
    .replace(/([AOU])E+/g, '$1')
    .replace(/([AOUS])\1+/g, '$1')
}

export function mayBeEqual(a: string, b: string): boolean {
  return (a + b).search(NOT_ASCII) < 0 ? fold(a) === fold(b) : outlineOf(a) === outlineOf(b)
}
