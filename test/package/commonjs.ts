// The package in a CommonJS project, as NestJS makes one.
import { deepStrictEqual, strictEqual } from 'node:assert'
import { join } from 'node:path'
import { buildSync } from 'esbuild'
import { type Project, root, run } from './project.js'

const ENTRIES = ['varve', 'varve/kysely', 'varve/fp', 'varve/testing']

const SERVICE = `
import { Kysely, sql, SqliteDialect } from 'kysely'
import { defineSchema, entity, integer, text, VarveError } from 'varve'
import { connect, createTables, currentStore, type Tables } from 'varve/kysely'
export * as fp from 'varve/fp'
export * as testing from 'varve/testing'

export const schema = defineSchema({ Cat: entity({ id: integer().primaryKey().generated(), name: text().unique() }) })

export async function adoptTwice(database: never) {
  const kysely = new Kysely<Tables<typeof schema>>({ dialect: new SqliteDialect({ database }) })
  await createTables(kysely, schema)
  const adopt = () =>
    connect(kysely).transaction(schema, async (store) => {
      await currentStore(schema).add('Cat', { name: 'Tom' })
      // @ts-expect-error the types are real
      if (store.getState().dirty.length < 0) await store.get('Dog', 1)
      const [cat] = await store.find('Cat', { where: (eb) => eb('name', '=', sql<string>\`'Tom'\`) })
      const rows = await store.execute((trx) => trx.selectFrom('cat').select('id').execute())
      return [cat?.name, rows[0]?.id]
    })
  return [await adopt(), await adopt().catch((error) => error instanceof VarveError && error.code)]
}`

/** An ES module's use of a schema that was declared in CommonJS. */
const MIXED = `
import { createSession } from 'varve'
import { schema } from './service.js'
createSession(schema).add('Cat', { name: 'Tom' })`

const SQLITE = `require(${JSON.stringify(join(root, 'node_modules/better-sqlite3'))})(':memory:')`
const ADOPT = `require('./out/service.js').adoptTwice(${SQLITE})`
const ADOPTED = [['Tom', 1], 'unique-violation']

/** An expression for the exports that `require` and `import` do not agree on. */
const DIFFERING = `Promise.all([${ENTRIES.map((entry) => `[require('${entry}'), import('${entry}')]`).join(', ')}].map(
  async ([required, loading]) => Object.entries(await loading).filter(([name, value]) => required[name] !== value),
)).then((lists) => lists.flat().map(([name]) => name))`

/** Takes one entry by `require` first, and then runs with the rest, and Kysely, as they are imported. */
const crossed = (first: string): string => `
import { createRequire } from 'node:module'
const require = createRequire(import.meta.url)
require('${first}')
const [{ Kysely, SqliteDialect }, { VarveError }, { connect, createTables }] = [
  await import('kysely'), await import('varve'), await import('varve/kysely'),
]
const { schema } = require('./out/service.js')
const kysely = new Kysely({ dialect: new SqliteDialect({ database: ${SQLITE} }) })
await createTables(kysely, schema)
const db = connect(kysely)
const added = await db.transaction(schema, async (store) => {
  await require('varve/kysely').currentStore(schema).add('Cat', { name: 'Tom' })
  return store.count('Cat', { where: (eb) => eb('name', '=', 'Tom') })
})
const nested = await db
  .transaction(schema, async (store) => [await store.count('Cat'), await db.transaction(schema, (inner) => inner.count('Cat'))])
  .catch((error) => error instanceof VarveError)
const outcome = [added, nested, await ${ADOPT}, await ${DIFFERING}]`
const CROSSED = [1, true, ADOPTED, []]

/** The project must have TypeScript 5, Jest, and a Kysely that comes as CommonJS. */
export function checkCommonJs(project: Project, check: (name: string, work: () => void) => void): void {
  const folder = join(project.folder, 'commonjs')
  const node = (...args: string[]): string => run(folder, process.execPath, ...args)
  const write = (name: string, text: string): void => project.write(`commonjs/${name}`, text)
  const compile = (files: string[], options: object): string =>
    project.typeCheck(
      files.map((name) => `commonjs/${name}`),
      'typescript',
      {
        lib: ['es2022'],
        rootDir: 'commonjs',
        outDir: 'commonjs/out',
        emitDeclarationOnly: false,
        ...options,
      },
    )
  write('package.json', '{ "name": "service" }')
  write('service.ts', SERVICE)
  write('mixed.mts', MIXED)

  check('CommonJS compiles with module: commonjs', () => compile(['service.ts'], { module: 'commonjs' }))
  check('CommonJS compiles with nodenext', () => compile(['service.ts', 'mixed.mts'], {}))

  write('main.js', `Promise.all([${ADOPT}, ${DIFFERING}]).then((all) => console.log(JSON.stringify(all)))`)
  for (const flags of [[], ['--no-experimental-require-module']]) {
    check(`CommonJS runs, with one Varve for require and import: ${['node', ...flags].join(' ')}`, () =>
      deepStrictEqual(JSON.parse(node(...flags, 'main.js')), [ADOPTED, []]),
    )
  }

  const tsx = join(root, 'node_modules/tsx/dist/cli.mjs')
  for (const first of ['node:path', 'varve', 'varve/kysely']) {
    check(`one Varve for require and import under tsx, after require('${first}')`, () => {
      write('crossed.mjs', `${crossed(first)}\nconsole.log(JSON.stringify(outcome))`)
      deepStrictEqual(JSON.parse(node(tsx, 'crossed.mjs')), CROSSED)
    })
  }

  write('only.cts', "console.log(typeof require('varve').entity)")
  check('a .cts file under tsx', () => strictEqual(node(tsx, 'only.cts').trim(), 'function'))

  const jest = [join(project.folder, 'node_modules/jest/bin/jest.js'), '--runInBand', '--no-cache']
  // Each test file has a realm of its own, and the second gets the SQLite errors of the first.
  for (const name of ['first', 'second'])
    write(
      `${name}.test.js`,
      `test('adopts', async () => expect(await ${ADOPT}).toEqual(${JSON.stringify(ADOPTED)}))`,
    )
  check('Jest, with no set-up', () => node(...jest))
  check("one Varve for require and import in Jest's ESM mode", () => {
    for (const first of ['node:path', 'varve/kysely'])
      write(
        `${first.replace(/\W/, '-')}.crossed.mjs`,
        `${crossed(first)}\ntest('is one', () => expect(outcome).toEqual(${JSON.stringify(CROSSED)}))`,
      )
    node('--experimental-vm-modules', ...jest, '--testMatch', '**/*.crossed.mjs')
  })

  check('a bundle has one Varve, made of the ES modules', () => {
    const { metafile } = buildSync({
      stdin: { contents: "export * from 'varve/kysely'; require('varve')", resolveDir: folder },
      bundle: true,
      metafile: true,
      write: false,
    })
    const inputs = Object.keys(metafile.inputs)
    strictEqual(inputs.filter((file) => file.endsWith('core/src/errors.js')).length, 1)
    deepStrictEqual(
      inputs.filter((file) => file.includes('varve/dist/cjs')),
      [],
    )
  })
}
