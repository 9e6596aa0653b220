import { readdirSync, readFileSync } from 'node:fs'
import { dirname, join, relative } from 'node:path'
import ts from 'typescript'
import { expect, test } from 'vitest'

const packages = join(import.meta.dirname, '../packages')
const sources = ['core', 'kysely', 'testing', 'cli'].flatMap((name) => {
  const folder = join(packages, name, 'src')
  return readdirSync(folder, { recursive: true, encoding: 'utf8' }).flatMap((file) =>
    file.endsWith('.ts') ? [join(folder, file)] : [],
  )
})

function importsOf(file: string): string[] {
  const names = ts.preProcessFile(readFileSync(file, 'utf8')).importedFiles.map(({ fileName }) => fileName)
  return names
    .filter((name) => name.startsWith('.'))
    .map((name) => join(dirname(file), name.replace(/\.js$/, '.ts')))
}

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
  const program = ts.createProgram(entries, { module: ts.ModuleKind.NodeNext, noLib: true, types: [] })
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
