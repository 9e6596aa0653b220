// Most of the start of a new PGlite is initdb. So the first one leaves its files in a cache, and the others load them.
import { randomUUID } from 'node:crypto'
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import type { PGlite } from '@electric-sql/pglite'

const MODULES = join(import.meta.dirname, '../../node_modules')
const CACHE = join(MODULES, '.cache/varve')

/** An empty PGlite in memory. */
export async function startPGlite(): Promise<PGlite> {
  const { PGlite } = await import('@electric-sql/pglite')
  const { version } = JSON.parse(readFileSync(join(MODULES, '@electric-sql/pglite/package.json'), 'utf8'))
  // initdb stores the time zone that it runs in.
  const file = join(CACHE, `pglite-${version}-${new Date().getTimezoneOffset()}.tar`)
  if (existsSync(file)) return PGlite.create({ loadDataDir: new Blob([readFileSync(file)]) })

  const pglite = await PGlite.create()
  const draft = `${file}.${randomUUID()}`
  mkdirSync(CACHE, { recursive: true })
  writeFileSync(draft, new Uint8Array(await (await pglite.dumpDataDir('none')).arrayBuffer()))
  renameSync(draft, file)
  return pglite
}
