// Adds dist/cjs to a build. Node and bundlers load the ES modules however they are asked, by the conditions
// `module-sync` and `module`, so a program has one Varve. This folder has the types for CommonJS projects, and the code
// for loaders that cannot require an ES module, such as Jest.
import { transformSync } from 'esbuild'
import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { posix as path } from 'node:path'
import { pathToFileURL } from 'node:url'

const { name, exports, imports } = JSON.parse(readFileSync('package.json', 'utf8'))
const entries = Object.entries(exports).filter(([, target]) => typeof target === 'object')
const twinOf = (file) => path.join('dist/cjs', path.relative('dist', file))

/** The module behind each name by which the package imports itself. */
const modules = new Map([
  ...entries.map(([subpath, target]) => [name + subpath.slice(1), target.default]),
  ...Object.entries(imports).map(([specifier, target]) => [specifier, target.default]),
])

function write(file, text) {
  mkdirSync(path.dirname(file), { recursive: true })
  writeFileSync(file, text)
}

function specifierOf(target, from) {
  return `./${path.relative(path.dirname(from), target)}`.replace('./../', '../')
}

/** Older resolvers know neither `imports` nor a package's own name. The pattern's second group is the specifier. */
function withRelativeImports(text, pattern, file) {
  return text.replace(pattern, (whole, before, specifier) =>
    modules.has(specifier) ? before + specifierOf(twinOf(modules.get(specifier)), file) : whole,
  )
}

function filesOf(folders, ending) {
  return folders.flatMap((folder) =>
    readdirSync(`dist/${folder}`, { recursive: true })
      .filter((file) => file.endsWith(ending))
      .map((file) => `dist/${folder}/${file.replaceAll('\\', '/')}`),
  )
}

function writeCode() {
  for (const file of filesOf(['core', 'kysely', 'testing'], '.js')) {
    const { code } = transformSync(readFileSync(file, 'utf8'), { format: 'cjs', platform: 'node' })
    write(twinOf(file), withRelativeImports(code, /(\brequire\(")([^"]+)/g, twinOf(file)))
  }
}

/**
 * Kysely 0.28 has a second set of types for CommonJS, so whatever names them needs a second set too. The core does not,
 * and keeps one, so that a schema has the same type in both kinds of module.
 */
function writeTypes() {
  for (const file of filesOf(['kysely', 'testing'], '.d.ts')) {
    const pattern = /(^(?:import|export) .* from ['"]|\bimport\(['"])([^'"]+)/gm
    write(twinOf(file), withRelativeImports(readFileSync(file, 'utf8'), pattern, twinOf(file)))
  }
  for (const file of [modules.get(name), modules.get('#core')]) {
    write(
      twinOf(file).replace(/\.js$/, '.d.ts'),
      `// @ts-ignore These are only types, which the compiler reads from either kind of module.
export * from '${specifierOf(file, twinOf(file))}';\n`,
    )
  }
}

/**
 * Where `require` gives the CommonJS code, as on Node 22.11, `import` must give the same. Of the loaders without
 * `module-sync`, those that run on Node set the condition `node-addons`, and bundlers do not. Kysely 0.29 has no
 * CommonJS, so beside it only the ES modules can run.
 */
async function writeImportEntries() {
  for (const [, target] of entries) {
    const file = target['node-addons']
    const names = Object.keys(await import(pathToFileURL(target.default).href))
    write(
      file,
      `import { createRequire } from 'node:module';
const require = createRequire(import.meta.url);
function canRequireKysely() {
  try {
    require('kysely');
    return true;
  } catch {
    return false;
  }
}
export const { ${names.join(', ')} } = canRequireKysely()
  ? require('${specifierOf(target.require, file)}')
  : await import('${specifierOf(target.default, file)}');\n`,
    )
  }
}

write('dist/cjs/package.json', '{ "type": "commonjs", "sideEffects": false }\n')
writeCode()
writeTypes()
await writeImportEntries()
