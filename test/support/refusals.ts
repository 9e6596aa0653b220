import { VarveError } from 'varve'

function asRefusal(error: unknown): VarveError {
  if (error instanceof VarveError) return error
  throw error
}

/** The error that the work must throw. */
export function refusal(work: () => unknown): VarveError {
  try {
    work()
  } catch (error) {
    return asRefusal(error)
  }
  throw new Error('It was not refused.')
}

/** The error with which the work must fail, at once or later. */
export async function failureOf(work: Promise<unknown> | (() => unknown)): Promise<VarveError> {
  try {
    await (typeof work === 'function' ? work() : work)
  } catch (error) {
    return asRefusal(error)
  }
  throw new Error('It was not refused.')
}

export async function codeOf(work: Parameters<typeof failureOf>[0]): Promise<string> {
  return (await failureOf(work)).code
}
