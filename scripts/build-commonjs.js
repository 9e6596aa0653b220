// Adds dist/cjs to a build: the types for CommonJS projects, and the code for loaders that cannot require an ES module,
// such as Jest. It also adds the `.once.js` entries, by which a program has one Varve however it loads it.
import { transformSync } from 'esbuild'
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
const LOADED = 'dist/cjs/loaded.js'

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

/**
 * A loader may evaluate the code once for `require` and again for `import`, but each has only one copy of a CommonJS
 * module. So an entry notes its code there, and gives whichever came first. The entries of one folder share their
 * state, so they are noted together. A bundler has one copy anyway, and skips all this by the condition `module`.
 */
async function writeOnceEntry(target) {
  const folder = path.dirname(target.module)
  const files = [...modules.values()].flatMap(({ module }) => (path.dirname(module) === folder ? module : []))
  const nameOf = (file) => path.basename(file, '.js')
  const names = Object.keys(await import(pathToFileURL(target.module).href))
  const textAt = (file) => `import loaded from '${specifierOf(LOADED, file)}';
${files.map((each) => `import * as ${nameOf(each)} from './${path.basename(each)}';`).join('\n')}
export const { ${names.join(', ')} } = (loaded['${folder}'] ??= { ${files.map(nameOf).join(', ')} }).${nameOf(target.module)};
`
  write(target.default, textAt(target.default))
  write(twinOf(target.default), asCommonJs(textAt(twinOf(target.default))))
}

write('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n')
write(LOADED, 'module.exports = {};\n')
writeCode()
writeTypes()
// An entry is read for its names, so those that it imports come first.
const rankOf = ({ module }) => PACKAGES.indexOf(module.split('/')[2])
for (const target of [...modules.values()].sort((a, b) => rankOf(a) - rankOf(b))) await writeOnceEntry(target)
