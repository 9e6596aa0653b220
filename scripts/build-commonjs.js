// Adds dist/cjs to a build: the types and the code for CommonJS. It also adds the `.once.js` entries, by which a program
// has one Varve however it loads it.
import { buildSync, transformSync } from 'esbuild'
import { createHash } from 'node:crypto'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { posix as path } from 'node:path'
import { pathToFileURL } from 'node:url'

const { name, exports, imports } = JSON.parse(readFileSync('package.json', 'utf8'))
const entries = Object.entries(exports).filter(([, target]) => typeof target === 'object')
const twinOf = (file) => path.join('dist/cjs', path.relative('dist', file))

/** The module behind each name by which the package imports itself. */
const modules = new Map([
  ...entries.map(([subpath, target]) => [name + subpath.slice(1), target]),
  ...Object.entries(imports),
])
const PACKAGES = ['core', 'kysely', 'testing']

function write(file, text) {
  mkdirSync(path.dirname(file), { recursive: true })
  writeFileSync(file, text)
}

function specifierOf(target, from) {
  return `./${path.relative(path.dirname(from), target)}`.replace('./../', '../')
}

/** Older resolvers know neither `imports` nor a package's own name. The pattern's second group is the specifier. */
function withRelativeImports(text, pattern, file, condition) {
  return text.replace(pattern, (whole, before, specifier) =>
    modules.has(specifier) ? before + specifierOf(twinOf(modules.get(specifier)[condition]), file) : whole,
  )
}

function filesOf(folders, ending) {
  return folders.flatMap((folder) =>
    readdirSync(`dist/${folder}`, { recursive: true })
      .filter((file) => file.endsWith(ending))
      .map((file) => `dist/${folder}/${file.replaceAll('\\', '/')}`),
  )
}

const nameOf = (file) => path.basename(file, '.js')

/** The entries of one folder share their state, so they are loaded together. */
function entriesIn(folder) {
  return [...modules.values()].flatMap(({ module }) => (path.dirname(module) === folder ? module : []))
}

/** One file for the entries of a folder, since each call between two CommonJS files would go through a getter. */
function writeCode(folder) {
  const contents = entriesIn(folder).map(
    (file) => `export * as ${nameOf(file)} from './${path.basename(file)}'`,
  )
  const { outputFiles } = buildSync({
    stdin: { contents: contents.join('\n'), resolveDir: folder },
    external: [...modules.keys()],
    packages: 'external',
    tsconfigRaw: '{}',
    bundle: true,
    format: 'cjs',
    platform: 'node',
    write: false,
  })
  const file = twinOf(`${folder}/code.js`)
  write(file, withRelativeImports(outputFiles[0].text, /(\brequire\(")([^"]+)/g, file, 'default'))
}

/**
 * Kysely 0.28 has a second set of types for CommonJS, so whatever names them needs a second set too. The core does not,
 * and keeps one, so that a schema has the same type in both kinds of module.
 */
function writeTypes() {
  for (const file of filesOf(['kysely', 'testing'], '.d.ts')) {
    const pattern = /(^(?:import|export) .* from ['"]|\bimport\(['"])([^'"]+)/gm
    write(twinOf(file), withRelativeImports(readFileSync(file, 'utf8'), pattern, twinOf(file), 'module'))
  }
  for (const file of [modules.get(name).module, modules.get('#core').module]) {
    write(
      twinOf(file).replace(/\.js$/, '.d.ts'),
      `// @ts-ignore These are only types, which the compiler reads from either kind of module.
export * from '${specifierOf(file, twinOf(file))}';\n`,
    )
  }
}

/** Tells this build from another release. */
function digestOfCode() {
  const hash = createHash('sha256')
  for (const file of filesOf(PACKAGES, '.js').sort()) hash.update(readFileSync(file))
  return hash.digest('hex').slice(0, 16)
}

/** The path of the running file, the same in both kinds of module. A bundle may have none. */
const OWN_PATH = {
  module: `decodeURIComponent(import.meta.url ?? '').replace(/^file:/, '')`,
  commonJs: `(typeof __filename === 'string' ? __filename : '').replaceAll('\\\\', '/')`,
}

/**
 * A loader may evaluate the code once for `require` and again for `import`. So an entry notes its code under a global
 * symbol for this build and this install, and gives whichever came first. A bundler has one copy anyway, and skips all
 * this by the condition `module`.
 */
async function writeOnceEntry(target, digest) {
  const folder = path.dirname(target.module)
  const parts = entriesIn(folder).map(nameOf)
  const names = Object.keys(await import(pathToFileURL(target.module).href))
  const textOf = (imports, ownPath) => `${imports.join('\n')}
const install = ${ownPath}.replace(/^\\/*(.*)\\/dist\\/.*$/, '$1');
const loaded = (globalThis[Symbol.for(\`varve ${digest} \${install}\`)] ??= {});
export const { ${names.join(', ')} } = (loaded['${folder}'] ??= { ${parts.join(', ')} }).${nameOf(target.module)};
`
  write(
    target.default,
    textOf(
      parts.map((part) => `import * as ${part} from './${part}.js';`),
      OWN_PATH.module,
    ),
  )
  const twin = textOf([`import { ${parts.join(', ')} } from './code.js';`], OWN_PATH.commonJs)
  write(twinOf(target.default), transformSync(twin, { format: 'cjs', platform: 'node' }).code)
}

write('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n')
for (const folder of new Set([...modules.values()].map(({ module }) => path.dirname(module))))
  writeCode(folder)
writeTypes()
const digest = digestOfCode()
// An entry is read for its names, so those that it imports come first.
const rankOf = ({ module }) => PACKAGES.indexOf(module.split('/')[2])
for (const target of [...modules.values()].sort((a, b) => rankOf(a) - rankOf(b)))
  await writeOnceEntry(target, digest)
