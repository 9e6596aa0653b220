/** Not `instanceof`: in a sandbox such as Jest's, the errors of Node and of native drivers come from another realm. */
export function isDriverError(thrown: unknown): thrown is Error {
  const { name, message } = Object(thrown) as Partial<Error>
  return typeof name === 'string' && typeof message === 'string'
}
