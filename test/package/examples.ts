// The @example of each doc comment in the built declarations, as statements to type-check.
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { root } from './project.js'

const FP_NAMES = 'const { attempt, commit, plan, reduce, transaction } = fp'

export function docCommentExamples(): string {
  const dist = join(root, 'dist')
  const files = readdirSync(dist, { recursive: true, encoding: 'utf8' }).filter(
    (name) => name.endsWith('.d.ts') && !name.startsWith('cjs'),
  )
  const examples = files.flatMap((name) =>
    [...readFileSync(join(dist, name), 'utf8').matchAll(/@example\n([^]*?)\*\//g)].map(
      ([, body]) =>
        `// ${name}\n{\n${name.includes('/fp/') ? FP_NAMES : ''}\n${body!.replace(/^ *\* ?/gm, '')}}`,
    ),
  )
  return `${readFileSync(join(import.meta.dirname, 'example-scope.ts'), 'utf8')}\n${examples.join('\n')}\n`
}
