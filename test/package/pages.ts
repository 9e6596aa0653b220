// The code of the manual. The `ts` blocks of a page are one module, and its `text output` blocks are what it prints.
import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { root } from './project.js'

export interface Page {
  readonly name: string
  readonly blocks: readonly string[]
  /** Undefined for a page that shows none, and is not run. */
  readonly output: string | undefined
  readonly brokenLinks: readonly string[]
}

function readPage(path: string): Page {
  const text = readFileSync(path, 'utf8')
  const fenced = [...text.matchAll(/^```(.*)\n([^]*?)^```$/gm)]
  const blocksOf = (kind: string): string[] =>
    fenced.filter(([, info]) => info === kind).map(([, , body]) => body!)
  const outputs = blocksOf('text output')
  const links = [
    ...text.replace(/^```[^]*?^```$|`[^`\n]*`/gm, '').matchAll(/\]\((?!https?:|#)([^)#]+)[^)]*\)/g),
  ].map(([, target]) => target!)
  return {
    name: basename(path, '.md'),
    blocks: blocksOf('ts'),
    output: outputs.length === 0 ? undefined : outputs.join(''),
    brokenLinks: links.filter((target) => !existsSync(join(dirname(path), target))),
  }
}

/** The README comes first. */
export function readPages(): Page[] {
  const docs = readdirSync(join(root, 'docs')).filter((name) => name.endsWith('.md'))
  return [join(root, 'README.md'), ...docs.map((name) => join(root, 'docs', name))].map(readPage)
}
