// Checks a column's values with a validator of the application's, from any library that follows Standard Schema.
import { type Codec, Mismatch, sameValue, type Stored } from './stored.js'

interface Issue {
  readonly message: string
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
}

type Verdict<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] }

/** The part of [Standard Schema](https://standardschema.dev) that Varve uses. */
export interface Validator<Input = unknown, Output = Input> {
  readonly '~standard': {
    readonly version: 1
    readonly validate: (value: unknown) => Verdict<Output> | Promise<Verdict<Output>>
    readonly types?: { readonly input: Input; readonly output: Output } | undefined
  }
}

const LONGEST_TEXT = 200
const MOST_SEGMENTS = 16

export function isValidator(given: unknown): given is Validator {
  return typeof (given as Partial<Validator> | null | undefined)?.['~standard']?.validate === 'function'
}

function cut(text: string): string {
  return text.length > LONGEST_TEXT ? `${text.slice(0, LONGEST_TEXT)}…` : text
}

function pathOf({ path = [] }: Issue): string {
  const keys = path.slice(0, MOST_SEGMENTS).map((step) => (typeof step === 'object' ? step.key : step))
  return cut(Array.from(keys, (key) => (typeof key === 'number' ? `[${key}]` : `.${String(key)}`)).join(''))
}

function verdictOn(input: unknown, validator: Validator): Verdict<unknown> {
  let verdict
  try {
    verdict = validator['~standard'].validate(input)
  } catch (cause) {
    throw new Mismatch(
      `its validator threw${cause instanceof Error ? `: ${cut(cause.message)}` : ''}`,
      'invalid-value',
      cause,
    )
  }
  if (!('then' in verdict)) return verdict
  verdict.then(undefined, () => undefined)
  throw new Mismatch(
    'its validator is async or threw, and an action is made at once. Check such rules before the edit',
  )
}

function outputOf(input: unknown, validator: Validator): unknown {
  const verdict = verdictOn(input, validator)
  if (verdict.issues === undefined) return verdict.value
  const [first = { message: 'its validator refused it' }] = verdict.issues
  throw new Mismatch(cut(first.message).replace(/\.$/, ''), 'invalid-value', verdict.issues, pathOf(first))
}

/**
 * The stored form of what the validators make of a caller's value. Throws a Mismatch. A stored value comes back through
 * them in a merge or a recipe, so a result that they would change once more is refused.
 */
export function parseValid(validators: readonly Validator[], codec: Codec, input: unknown): Stored {
  const output = validators.reduce(outputOf, input)
  const stored = codec.parse(output)
  if (output === input || isFixedPoint(validators, codec, output, stored)) return stored
  throw new Mismatch(
    'its validator must accept its own result and leave it as it is. Convert the value before the edit',
  )
}

function isFixedPoint(
  validators: readonly Validator[],
  codec: Codec,
  output: unknown,
  stored: Stored,
): boolean {
  try {
    return sameValue(codec, stored, codec.parse(validators.reduce(outputOf, output)))
  } catch (error) {
    if (error instanceof Mismatch) return false
    throw error
  }
}
