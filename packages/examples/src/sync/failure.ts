/** A fault that the user can mend. Its message is printed with no stack. */
export class Failure extends Error {}

/** The message of an error. Node gives none for a host whose addresses all refuse a connection. */
export function messageOf(error: unknown): string {
  if (error instanceof AggregateError) return error.errors.map(messageOf).join('; ')
  return error instanceof Error ? error.message : String(error)
}
