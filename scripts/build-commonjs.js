// Adds dist/cjs to a build: the types for CommonJS projects, and the code for loaders that cannot require an ES module,
// such as Jest. It also adds the `.once.js` entries, by which a program has one Varve however it loads it.
import { transformSync } from 'esbuild'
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

function asCommonJs(text) {
  return transformSync(text, { format: 'cjs', platform: 'node' }).code
}

function writeCode() {
  for (const file of filesOf(PACKAGES, '.js')) {
    const code = asCommonJs(readFileSync(file, 'utf8'))
    write(twinOf(file), withRelativeImports(code, /(\brequire\(")([^"]+)/g, twinOf(file), 'default'))
  }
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
 * symbol for this build and this install, and gives whichever came first. The entries of one folder share their state,
 * so they are noted together. A bundler has one copy anyway, and skips all this by the condition `module`.
 */
async function writeOnceEntry(target, digest) {
  const folder = path.dirname(target.module)
  const files = [...modules.values()].flatMap(({ module }) => (path.dirname(module) === folder ? module : []))
  const nameOf = (file) => path.basename(file, '.js')
  const names = Object.keys(await import(pathToFileURL(target.module).href))
  const textWith = (
    ownPath,
  ) => `${files.map((each) => `import * as ${nameOf(each)} from './${path.basename(each)}';`).join('\n')}
const install = ${ownPath}.replace(/^\\/*(.*)\\/dist\\/.*$/, '$1');
const loaded = (globalThis[Symbol.for(\`varve ${digest} \${install}\`)] ??= {});
export const { ${names.join(', ')} } = (loaded['${folder}'] ??= { ${files.map(nameOf).join(', ')} }).${nameOf(target.module)};
`
  write(target.default, textWith(OWN_PATH.module))
  write(twinOf(target.default), asCommonJs(textWith(OWN_PATH.commonJs)))
}

write('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n')
writeCode()
writeTypes()
const digest = digestOfCode()
// An entry is read for its names, so those that it imports come first.
const rankOf = ({ module }) => PACKAGES.indexOf(module.split('/')[2])
for (const target of [...modules.values()].sort((a, b) => rankOf(a) - rankOf(b)))
  await writeOnceEntry(target, digest)
