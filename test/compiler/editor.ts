// TypeScript's language service on one file of a user's, as an editor runs it.
import { join } from 'node:path'
import ts from 'typescript'

const root = join(import.meta.dirname, '../..')
const file = join(import.meta.dirname, 'handler.ts')
const { options } = ts.parseJsonConfigFileContent(
  { ...ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile).config, include: [], files: [] },
  ts.sys,
  root,
)

const PRELUDE = `
import { createActions, createSession, increment, ref } from 'varve'
import type { Allow, EntityName, Handle, Include, Key, NewData, Patch, Read, Schema, Session, UpsertOptions } from 'varve'
import type { Database, FindOptions, Store, Where } from 'varve/kysely'
import { schema } from './schema.js'

type S = typeof schema
declare const db: Database
declare const store: Store<typeof schema>
declare const body: unknown
const [session, actions] = [createSession(schema), createActions(schema)]
const user = (await store.get('User', 1))!
const post = (await store.get('Post', 1))!
`

/** Each snippet is a block of its own. A `^` marks the cursor. */
export function openEditor(snippets: readonly string[]) {
  const spans = new Map<string, [start: number, end: number]>()
  let text = PRELUDE
  for (const snippet of snippets) {
    spans.set(snippet, [text.length + 2, text.length + 2 + snippet.length])
    text += `{\n${snippet.replace('^', ' ')}\n}\n`
  }
  const service = ts.createLanguageService({
    ...ts.sys,
    useCaseSensitiveFileNames: () => ts.sys.useCaseSensitiveFileNames,
    getCompilationSettings: () => options,
    getScriptFileNames: () => [file],
    getScriptVersion: () => '1',
    getScriptSnapshot: (name) =>
      ts.ScriptSnapshot.fromString(name === file ? text : (ts.sys.readFile(name) ?? '')),
    getDefaultLibFileName: ts.getDefaultLibFilePath,
  })
  return {
    errorsIn(snippet: string): string[] {
      const [start, end] = spans.get(snippet)!
      return service
        .getSemanticDiagnostics(file)
        .filter((error) => error.start! >= start && error.start! < end)
        .map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, '\n'))
    },
    completionsIn(snippet: string): string[] {
      const cursor = spans.get(snippet)![0] + snippet.indexOf('^')
      return (service.getCompletionsAtPosition(file, cursor, {})?.entries ?? [])
        .map(({ name }) => name)
        .sort()
    },
  }
}
