// npm run check:package: tries the packed package as its users get it. With --docs it checks only the manual.
import { deepStrictEqual, strictEqual } from 'node:assert'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { checkCommonJs } from './commonjs.js'
import { docCommentExamples } from './examples.js'
import { checkLargeSchema } from './large-schema.js'
import { readPages } from './pages.js'
import { Project, root, run, scratch } from './project.js'

const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
const tested = (name: string): string => `${name}@${manifest.devDependencies[name]}`
const COMPILERS = { 'typescript-oldest': 'npm:typescript@5.4', 'typescript-newest': 'npm:typescript@latest' }
const TOOLS = [
  tested('@types/node'),
  ...Object.entries(COMPILERS).map(([name, source]) => `${name}@${source}`),
]

let [passed, failed] = [0, 0]
function check(name: string, work: () => void): void {
  try {
    work()
    passed++
    console.log(`ok    ${name}`)
  } catch (error) {
    failed++
    console.log(`FAIL  ${name}\n${(error as Error).message}`)
  }
}

const [packed] = JSON.parse(run(root, 'npm', 'pack', '--json', '--pack-destination', scratch))
const tarball = join(scratch, packed.filename)
const pages = readPages()
const readme = pages[0]!

function checkReadmeProgram(project: Project): void {
  project.write('first.ts', readme.blocks[0]!)
  strictEqual(project.execute('first.ts'), readme.output)
  project.install(TOOLS, '--ignore-scripts')
  for (const compiler of Object.keys(COMPILERS)) project.typeCheck(['first.ts'], compiler)
}

const project = new Project('from-tarball', ['kysely', '@electric-sql/pglite', tarball])
check("the README's first program, from the tarball", () => checkReadmeProgram(project))

if (!process.argv.includes('--docs')) {
  check('the package holds only what users need', () => {
    const paths: string[] = packed.files.map(({ path }: { path: string }) => path)
    const others = paths.filter(
      (path) => !/^dist\/(cjs\/)?(core|kysely|testing|cli)\/src\/.*\.(js|d\.ts)$/.test(path),
    )
    deepStrictEqual(others.sort(), ['LICENSE', 'README.md', 'dist/cjs/package.json', 'package.json'])
  })
  check('publint', () => run(root, 'npx', 'publint', 'run', '--strict', tarball))
  check('arethetypeswrong', () => run(root, 'npx', 'attw', tarball))
  check('the varve command', () =>
    strictEqual(run(project.folder, 'npx', 'varve', '--version').trim(), manifest.version),
  )
  check('require, beside the newest Kysely', () =>
    run(
      project.folder,
      process.execPath,
      '--input-type=commonjs',
      '-e',
      "require('varve/kysely').connect.name",
    ),
  )
  check("the README's first program, from a git URL of the last commit", () =>
    checkReadmeProgram(
      new Project('from-git', ['kysely', '@electric-sql/pglite', `git+${pathToFileURL(root).href}`]),
    ),
  )

  const pinned = new Project('pinned', [
    tested('kysely'),
    tested('typescript'),
    tested('@types/node'),
    'jest@30',
    tarball,
  ])
  checkCommonJs(pinned, check)
  check('500 entities compile within their budget', () => checkLargeSchema(pinned))
}

const libraries = [
  'pg',
  '@types/pg',
  'mysql2',
  'better-sqlite3',
  '@types/better-sqlite3',
  '@reduxjs/toolkit',
  'vitest',
  'zod',
  '@opentelemetry/api',
]
project.install(libraries.map(tested), '--ignore-scripts')

project.write(
  'entries.ts',
  Object.keys(manifest.exports)
    .flatMap((path, at) =>
      path.endsWith('.json') ? [] : `export * as e${at} from 'varve${path.slice(1)}'\n`,
    )
    .join(''),
)
project.write('types.ts', readFileSync(join(import.meta.dirname, 'types.ts'), 'utf8'))
project.write('examples.ts', docCommentExamples())
for (const page of pages) project.write(`${page.name}.page.ts`, `${page.blocks.join('\n')}\nexport {}\n`)

for (const compiler of Object.keys(COMPILERS)) {
  check(`what must and must not compile, with ${compiler}`, () =>
    project.typeCheck(['entries.ts', 'types.ts'], compiler),
  )
}
check('the declarations themselves, with typescript-oldest', () =>
  project.typeCheck(['entries.ts'], 'typescript-oldest', { skipLibCheck: false, types: [] }),
)
check('the examples in doc comments compile', () => project.typeCheck(['examples.ts'], 'typescript-newest'))
check('every code block of the manual compiles', () =>
  project.typeCheck(
    pages.map(({ name }) => `${name}.page.ts`),
    'typescript-newest',
  ),
)
check('every link of the manual leads to a file', () =>
  deepStrictEqual(
    pages.flatMap(({ name, brokenLinks }) => brokenLinks.map((link) => `${name}: ${link}`)),
    [],
  ),
)
for (const { name, output } of pages) {
  if (output !== undefined)
    check(`${name} prints what it shows`, () => strictEqual(project.execute(`${name}.page.ts`), output))
}

console.log(`${passed} passed, ${failed} failed`)
process.exitCode = failed === 0 ? 0 : 1
