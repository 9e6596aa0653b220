// Type-checks a schema of 100 related entities, with an add, a merge and a nested query on each.
import { execFileSync } from 'node:child_process'
import { mkdirSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { times } from '../data.ts'

const ENTITIES = 100
const root = join(import.meta.dirname, '../../../..')

export interface TypeCheck {
  readonly seconds: number
  readonly instantiations: number
}

function program(): string {
  const around = (index: number): [number, number] => [
    (index + ENTITIES - 1) % ENTITIES,
    (index + 1) % ENTITIES,
  ]
  const entities = times(ENTITIES, (index) => {
    const [parent, child] = around(index)
    return `E${index}: v.entity({
      id: v.integer().primaryKey().generated(), name${index}: v.text(), note: v.text().nullable(), price: v.numeric(),
      createdAt: v.timestamptz().defaultSql('now()'), tags: v.array(v.text()).default([]), parentId: v.integer().nullable(),
      parent: v.belongsTo('E${parent}', { foreignKey: 'parentId' }),
      children: v.hasMany('E${child}', { inverse: 'parent', cascade: ['all'] }),
    }),`
  })
  const uses = times(ENTITIES, (index) => {
    const [, child] = around(index)
    return `session.add('E${index}', { name${index}: '', price: 1, children: [{ name${child}: '', price: 2 }] })
      .merge('E${index}', { id: 1, children: [{ note: null }] })
    for (const found of await store.find('E${index}', {
      where: (eb) => eb('parent_id', '=', 1), include: { parent: true, children: { children: true } },
    })) found.children[0]?.name${child}.toUpperCase()`
  })
  return `import * as v from 'varve'
    import type { Store } from 'varve/kysely'
    const schema = v.defineSchema({ ${entities.join('\n')} })
    const session = v.createSession(schema)
    declare const store: Store<typeof schema>
    ${uses.join('\n')}`
}

export function checkLargeSchema(): TypeCheck {
  // Inside the package, so that 'varve' resolves to its build.
  const folder = join(root, 'dist/type-benchmark')
  mkdirSync(folder, { recursive: true })
  writeFileSync(join(folder, 'schema.ts'), program())
  const flags =
    '--noEmit --strict --skipLibCheck --target es2022 --module nodenext --extendedDiagnostics'.split(' ')
  try {
    const report = execFileSync(
      process.execPath,
      [join(root, 'node_modules/typescript/bin/tsc'), ...flags, join(folder, 'schema.ts')],
      { encoding: 'utf8' },
    )
    const figure = (label: string): number =>
      Number(new RegExp(`^${label}:\\s+([\\d.]+)`, 'm').exec(report)![1])
    return { seconds: figure('Total time'), instantiations: figure('Instantiations') }
  } finally {
    rmSync(folder, { recursive: true })
  }
}

export function typeCheckRow({ seconds, instantiations }: TypeCheck): string {
  return `type-check ${ENTITIES} entities, each used: ${seconds} s, ${instantiations.toLocaleString('en-US')} instantiations`
}
