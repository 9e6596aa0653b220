import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, relative, sep } from 'node:path'
import ts from 'typescript'
import { expect, test } from 'vitest'

const packages = join(import.meta.dirname, '../packages')
const PACKAGES = ['core', 'kysely', 'testing', 'cli']
const sources = PACKAGES.flatMap((name) => {
  const folder = join(packages, name, 'src')
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).flatMap((file) =>
    file.endsWith('.ts') ? [join(folder, file)] : [],
  )
})

const LAYERS =
  'errors collections values schema state actions plan reduce session changes storage given redux effects'.split(
    ' ',
  )
/** The most names that each internal entry may export. */
const DOORS = { core: 87, kysely: 22, testing: 10 }

const textOf = (file: string) => readFileSync(file, 'utf8')
const nameOf = (file: string) => relative(packages, file).replaceAll(sep, '/')
const packageOf = (file: string) => nameOf(file).split('/')[0]!
const layerOf = (file: string) => nameOf(file).split('/')[2]!.replace('.ts', '')
const specifiersIn = (file: string) =>
  ts.preProcessFile(textOf(file)).importedFiles.map(({ fileName }) => fileName)

function importsOf(file: string): string[] {
  return specifiersIn(file)
    .filter((name) => name.startsWith('.'))
    .map((name) => join(dirname(file), name.replace(/\.js$/, '.ts')))
}

function namesIn(text: string, statement: RegExp): string[] {
  const lists = [...text.matchAll(statement)].flatMap(([, list]) => list!.split(','))
  return lists.map((name) => name.trim().replace(/^type | as .*/g, '')).filter((name) => name !== '')
}

test('each folder of the core imports only from those below it', () => {
  const inLayers = sources.filter(
    (file) => packageOf(file) === 'core' && !['index', 'internal'].includes(layerOf(file)),
  )
  expect(new Set(inLayers.map(layerOf))).toEqual(new Set(LAYERS))
  const height = (file: string) => [...LAYERS, 'index', 'internal'].indexOf(layerOf(file))
  const upward = inLayers.flatMap((file) =>
    importsOf(file).flatMap((other) =>
      height(other) > height(file) ? `${nameOf(file)} imports ${nameOf(other)}` : [],
    ),
  )
  expect(upward).toEqual([])
})

test('a package reaches only earlier ones, and only by the name of an entry', () => {
  const faults = sources.flatMap((file) => {
    const earlier = PACKAGES.slice(0, PACKAGES.indexOf(packageOf(file)))
    const entries = earlier.flatMap((name) => [`#${name}`, name === 'core' ? 'varve' : `varve/${name}`])
    const byPath = importsOf(file).filter((other) => packageOf(other) !== packageOf(file))
    const byName = specifiersIn(file).filter((name) => /^(#|varve)/.test(name) && !entries.includes(name))
    return [...byPath.map(nameOf), ...byName].map((other) => `${nameOf(file)} imports ${other}`)
  })
  expect(faults).toEqual([])
})

test.each(Object.entries(DOORS))('the internal entry of %s is small, and all of it is used', (name, most) => {
  const door = textOf(join(packages, name, 'src/internal.ts'))
  const exported = namesIn(door, /export (?:type )?\{([^}]*)\}/g)
  const used = sources.flatMap((file) =>
    namesIn(textOf(file), new RegExp(`\\{([^{}]*)\\} from '#${name}'`, 'g')),
  )
  expect(door).not.toMatch(/export (type )?\*/)
  expect(new Set(exported)).toEqual(new Set(used))
  expect(exported.length).toBeLessThanOrEqual(most)
})

test('nothing outside the core knows a slot, an epoch or a tracked record', () => {
  const outside = sources.filter((file) => packageOf(file) !== 'core')
  const knowing = outside.filter((file) =>
    /\.(slots?|epoch)\b|\b(Tracked|State)\b|[^.]\bstateOf\(/.test(textOf(file)),
  )
  expect(knowing.map(nameOf)).toEqual([])
})

test('the state of an object is set only where it is made, and by the state machine', () => {
  const setting = sources.filter(
    (file) => packageOf(file) === 'core' && /(?<!this)\.state = /.test(textOf(file)),
  )
  expect(setting.map(nameOf)).toEqual(['core/src/state/lifecycle.ts'])
})

test('the diagram in the manual shows the transitions of the state machine', () => {
  const table = /const TRANSITIONS = ([^]*?) as const/.exec(
    textOf(join(packages, 'core/src/state/lifecycle.ts')),
  )![1]!
  const coded = [...table.matchAll(/(\w+): \{([^}]*)\}/g)].flatMap(([, cause, rows]) =>
    [...rows!.matchAll(/(\w+): \['(\w+)'/g)].map(([, from, to]) => `${from} ${to} ${cause}`),
  )
  const drawn = [
    ...textOf(join(packages, '../docs/states.md')).matchAll(/^ +(\S+) --> (\w+): ([^(\n]+)/gm),
  ].flatMap(([, from, to, causes]) =>
    causes!.split(',').map((cause) => `${from!.replace('[*]', 'stub')} ${to} ${cause.trim()}`),
  )
  // A new object has no state before, and a pruned one has none after.
  const ofObjects = ['stub transient create', ...coded.filter((row) => !row.endsWith('prune'))]
  expect(drawn.sort()).toEqual(ofObjects.sort())
})

test('no module imports itself, by any way and not even for a type', () => {
  const imports = new Map(sources.map((file) => [file, importsOf(file)]))
  const inCycle = sources.filter((file) => {
    const reached = new Set(imports.get(file))
    for (const other of reached) for (const next of imports.get(other) ?? []) reached.add(next)
    return reached.has(file)
  })
  expect(inCycle.map((file) => relative(packages, file))).toEqual([])
})

test('every export of every entry has a doc comment', () => {
  const entries = ['core/src', 'kysely/src', 'kysely/src/fp', 'testing/src'].map((folder) =>
    join(packages, folder, 'index.ts'),
  )
  const program = ts.createProgram(entries, {
    module: ts.ModuleKind.NodeNext,
    noLib: true,
    types: [],
    paths: { '#core': [join(packages, 'core/src/internal.ts')] },
  })
  const checker = program.getTypeChecker()
  const exported = entries.flatMap((entry) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)!)!),
  )
  const bare = exported.filter((symbol) => {
    const declared = symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
    return declared.getDocumentationComment(checker).length === 0
  })
  expect(exported.length).toBeGreaterThan(0)
  expect(bare.map(({ name }) => name)).toEqual([])
})

test('the manual has a remedy for every error code, and for no other', () => {
  const union = /export type ErrorCode =([^]*?)\n\n/.exec(
    readFileSync(join(packages, 'core/src/errors.ts'), 'utf8'),
  )![1]!
  const codes = [...union.matchAll(/'([a-z-]+)'/g)].map(([, code]) => code)
  const listed = [
    ...readFileSync(join(packages, '../docs/errors.md'), 'utf8').matchAll(
      /^\| `([a-z]+-[a-z-]+|deadlock|unsupported)`/gm,
    ),
  ]
  expect(listed.map(([, code]) => code).sort()).toEqual(codes.sort())
})
