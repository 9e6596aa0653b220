import { isPlainObject } from '#core'

/** `actual`, with the recorded part in each place where `accepts` lets the one stand for the other. */
export function excuse<T>(
  recorded: unknown,
  actual: T,
  accepts: (recorded: unknown, actual: unknown) => boolean,
): T {
  if (recorded === actual || recorded === undefined) return actual
  if (accepts(recorded, actual)) return recorded as T
  if (Array.isArray(recorded) && Array.isArray(actual))
    return actual.map((item: unknown, at) => excuse(recorded[at], item, accepts)) as T
  if (!isPlainObject(recorded) || !isPlainObject(actual)) return actual
  return Object.fromEntries(
    Object.entries(actual).map(([name, item]) => [name, excuse(recorded[name], item, accepts)]),
  ) as T
}
