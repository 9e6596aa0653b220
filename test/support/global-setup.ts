import type { TestProject } from 'vitest/node'
import { findProgram } from './host.js'
import { startMariaDb } from './mariadb.js'
import { startPostgres } from './postgres.js'

export { createMariaDbDatabase } from './mariadb.js'
export { createPostgresDatabase } from './postgres.js'

declare module 'vitest' {
  interface ProvidedContext {
    postgresUrl: string
    /** Undefined when MariaDB is not installed or is switched off. */
    mariadbUrl: string | undefined
  }
}

/** Starts the servers that all test files share. Each file makes its own databases on them. */
export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const skipMariaDb = process.env.VARVE_TEST_SKIP_MARIADB === '1'
  const [postgres, mariadb] = await Promise.all([startPostgres(), skipMariaDb ? undefined : startMariaDb()])
  project.provide('postgresUrl', postgres.url)
  project.provide('mariadbUrl', mariadb?.url)

  const skipped: string[] = []
  if (!mariadb) skipped.push(`MariaDB (${skipMariaDb ? 'VARVE_TEST_SKIP_MARIADB=1' : 'not installed'})`)
  if (!findProgram('pgbouncer')) skipped.push('PgBouncer (not installed)')
  if (skipped.length > 0) console.log(`Skipping the tests that need ${skipped.join(' or ')}.`)

  return async () => {
    await Promise.all([postgres.stop(), mariadb?.stop()])
  }
}
