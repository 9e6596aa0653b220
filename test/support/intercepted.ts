import type { CompiledQuery, DatabaseConnection, Dialect, QueryResult } from 'kysely'

type Around = (
  query: CompiledQuery,
  send: () => Promise<QueryResult<unknown>>,
) => Promise<QueryResult<unknown>>

/** A dialect in which `around` runs each statement. */
export function intercepted(dialect: Dialect, around: Around): Dialect {
  const patched = new WeakSet<DatabaseConnection>()
  return {
    createAdapter: () => dialect.createAdapter(),
    createQueryCompiler: () => dialect.createQueryCompiler(),
    createIntrospector: (kysely) => dialect.createIntrospector(kysely),
    createDriver() {
      const driver = dialect.createDriver()
      const acquire = driver.acquireConnection.bind(driver)
      driver.acquireConnection = async (...given) => {
        const connection = await acquire(...given)
        if (patched.has(connection)) return connection
        patched.add(connection)
        const execute = connection.executeQuery.bind(connection)
        connection.executeQuery = ((...sent: Parameters<typeof execute>) =>
          around(sent[0], () => execute(...sent))) as never
        return connection
      }
      return driver
    },
  }
}
