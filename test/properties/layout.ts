// Random schemas. A layout is plain data that both the model and the real schema are made from.
import fc from 'fast-check'
import {
  belongsTo,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  integer,
  manyToMany,
  type Schema,
  text,
} from 'varve'

export interface Kind {
  readonly key: 'generated' | 'assigned' | 'composite'
  readonly versioned: boolean
}

export interface Link {
  readonly child: number
  readonly parent: number
  readonly required: boolean
  readonly single: boolean
  readonly onDelete: 'release' | 'delete' | 'own'
}

export interface Layout {
  readonly kinds: readonly Kind[]
  readonly links: readonly Link[]
  readonly join: { readonly left: number; readonly right: number; readonly deletes: boolean } | undefined
}

export const layouts: fc.Arbitrary<Layout> = fc.integer({ min: 1, max: 4 }).chain((count) => {
  const kind = fc.nat(count - 1)
  const link = fc
    .record({
      child: kind,
      parent: kind,
      required: fc.boolean(),
      single: fc.nat(5),
      onDelete: fc.constantFrom('release', 'delete', 'own'),
    })
    // A required link only ever leads to an earlier entity, so that some row can come first.
    .map((given) => ({
      ...given,
      required: given.required && given.parent < given.child,
      single: given.single === 5 && !given.required,
    }))
  return fc.record({
    kinds: fc.array(
      fc.record({ key: fc.constantFrom('generated', 'assigned', 'composite'), versioned: fc.boolean() }),
      { minLength: count, maxLength: count },
    ),
    links: fc.array(link, { minLength: 1, maxLength: 4 }),
    join: fc.option(fc.record({ left: kind, right: kind, deletes: fc.nat(3).map((n) => n === 3) }), {
      nil: undefined,
      freq: 2,
    }),
  })
})

export function keyColumns({ kinds }: Layout, kind: number, prefix = ''): string[] {
  return (kinds[kind]!.key === 'composite' ? ['id', 'part'] : ['id']).map((name) => prefix + name)
}

const CASCADES = { release: [], delete: ['delete'], own: ['delete', 'delete-orphan'] } as const

export function schemaOf(layout: Layout): Schema {
  const fields = layout.kinds.map(({ key, versioned }): Record<string, unknown> => ({
    id: key === 'generated' ? integer().primaryKey().generated() : integer().primaryKey(),
    ...(key === 'composite' && { part: integer().primaryKey() }),
    ...(versioned && { version: integer().version() }),
    label: integer(),
    name: text().nullable(),
    code: integer().nullable().unique(),
  }))
  layout.links.forEach(({ child, parent, required, single, onDelete }, at) => {
    const foreignKey = keyColumns(layout, parent, `p${at}`)
    for (const name of foreignKey) fields[child]![name] = required ? integer() : integer().nullable()
    fields[child]![`parent${at}`] = belongsTo(`E${parent}`, { foreignKey })
    const options = {
      inverse: `parent${at}`,
      cascade: ['save-update', 'merge', ...CASCADES[onDelete]],
    } as const
    fields[parent]![`children${at}`] = single ? hasOne(`E${child}`, options) : hasMany(`E${child}`, options)
  })
  if (layout.join !== undefined) {
    const { left, right, deletes } = layout.join
    const [ownKey, targetKey] = [keyColumns(layout, left, 'l'), keyColumns(layout, right, 'r')]
    fields[left]!.rights = manyToMany(`E${right}`, {
      through: 'pair',
      ownKey,
      targetKey,
      cascade: deletes ? ['save-update', 'merge', 'delete'] : undefined,
    })
    fields[right]!.lefts = manyToMany(`E${left}`, { inverse: 'rights' })
  }
  return defineSchema(Object.fromEntries(fields.map((each, at) => [`E${at}`, entity(each as never)])))
}
