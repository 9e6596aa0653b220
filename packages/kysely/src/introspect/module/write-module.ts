// Writes a mapping as the module that a person would have written.
import type { ColumnDefinition, RelationDefinition } from '#core'
import type { CatalogIndex } from '../catalog.js'
import { columnOf, listed, type MappedColumn, type MappedEntity, type Mapping } from './mapping.js'
import { camelCase, Names } from './names.js'
import { docComment, literal, printable, propertyKey, quoted, WIDTH } from './source-text.js'
import { uniqueIndexOptions } from './unique-indexes.js'
import { isView } from './views.js'
import { type Stamp, stampOf, triggersOf } from './written-columns.js'

const FIELD_INDENT = '    '
const UTC_NOW = [
  '// For the timestamps without a time zone, which are taken to be in UTC.',
  'const utcNow = (): string => new Date().toISOString().slice(0, -1)',
].join('\n')
const DELETION_NAME = /^(date_?)?(soft_?)?(deleted|discarded|removed|trashed)_?(at|on|date|time)?$/i

/** The text of a TypeScript module that exports `schema`. The same database always gives the same text. */
export function writeModule({ entities, notes }: Mapping): string {
  const writer = new Writer()
  const body = entities.map((entity) => writer.entity(entity).join('\n')).join('\n\n')
  const names = [...writer.imports].sort()
  const oneLine = `import { ${names.join(', ')} } from 'varve'`
  const sections = [
    '// Written by `varve introspect`. Edit it freely, but know that running the command again replaces it.',
    oneLine.length <= WIDTH
      ? oneLine
      : `import {\n${names.map((name) => `  ${name},\n`).join('')}} from 'varve'`,
    [...writer.enums.values()].map(({ declaration }) => declaration).join('\n'),
    writer.usesUtc ? UTC_NOW : '',
    `export const schema = defineSchema({${body && `\n${body}\n`}})`,
    notes.length === 0
      ? ''
      : ['// Not mapped, or not in full:', ...notes.map((note) => `// - ${printable(note)}`)].join('\n'),
  ]
  return `${sections.filter((section) => section !== '').join('\n\n')}\n`
}

/** Keeps track of what the entities need declared above them. */
class Writer {
  readonly imports = new Set(['defineSchema'])
  readonly enums = new Map<string, { name: string; declaration: string }>()
  usesUtc = false
  readonly #enumNames = new Names()

  #call(builder: string, ...given: string[]): string {
    this.imports.add(builder)
    return `${builder}(${given.join(', ')})`
  }

  entity(entity: MappedEntity): string[] {
    const { source, columns, key } = entity
    const isKeyInOrder = columns.filter((each) => key.includes(each)).every((each, at) => each === key[at])
    const constraints = entity.uniques
      .filter((index) => index.columns.length > 1)
      .map((index) => ({
        columns: [...new Set(index.columns)].map((name) => columnOf(entity, name).attribute),
        ...uniqueOptions(entity, index),
      }))
    const uniques = isView(source) ? [] : [...constraints, ...uniqueIndexOptions(entity)]
    const options = {
      schema: entity.schema,
      materialized: source.kind === 'materialized view' || undefined,
      primaryKey: isKeyInOrder ? undefined : key.map(({ attribute }) => attribute),
      unique: uniques.length === 0 ? undefined : uniques,
    }
    const fields = [
      ...columns.flatMap((column) => [
        ...triggerHint(entity, column),
        ...docComment(column.source.comment, FIELD_INDENT),
        ...softDeleteHint(entity, column),
        this.#column(entity, column),
      ]),
      ...[...entity.relations].map(([name, relation]) => this.#relation(name, relation)),
    ]
    const given = [quoted(source.name), `{\n${fields.join('\n')}\n  }`]
    if (literal(options) !== '{}') given.push(literal(options, WIDTH - '  }, ),'.length, '  '))
    return [
      ...docComment(source.comment, '  '),
      `  ${propertyKey(entity.name)}: ${this.#call(isView(source) ? 'view' : 'entity', ...given)},`,
    ]
  }

  #column(entity: MappedEntity, column: MappedColumn): string {
    const { source, attribute, definition } = column
    const stamp = stampOf(entity, column)
    const index = entity.uniques.find(({ columns }) => columns.length === 1 && columns[0] === source.name)
    const unique = index && literal(uniqueOptions(entity, index))
    const calls = [
      ...this.#chain(definition),
      ...(stamp ? [`${stamp.modifier}(${this.#clock(stamp)})`] : []),
      ...(unique ? [`unique(${unique === '{}' ? '' : unique})`] : []),
    ]
    const start = `${FIELD_INDENT}${propertyKey(attribute)}: `
    const line = `${start}${calls.join('.')},`
    return line.length <= WIDTH ? line : `${start}${calls.join(`\n${FIELD_INDENT}  .`)},`
  }

  #clock({ clock, inSeconds }: Stamp): string {
    if (inSeconds && clock === 'date') return '() => new Date(new Date().setMilliseconds(0))'
    this.usesUtc ||= clock === 'utc'
    return clock === 'database'
      ? this.#call('databaseNow')
      : clock === 'utc'
        ? inSeconds
          ? '() => utcNow().slice(0, 19)'
          : 'utcNow'
        : '() => new Date()'
  }

  /** The builder and its modifiers. */
  #chain(definition: ColumnDefinition): string[] {
    const withText = (modifier: string, text: string | undefined): string[] =>
      text === undefined ? [] : [`${modifier}(${quoted(text)})`]
    const flags = (['primaryKey', 'nullable', 'generated'] as const).filter((flag) => definition[flag])
    return [
      this.#builder(definition),
      ...withText('sqlType', definition.type.kind === 'enum' ? undefined : definition.sqlType),
      ...withText('column', definition.name),
      ...flags.map((flag) => `${flag}()`),
      ...withText('defaultSql', definition.defaultSql),
      ...withText('computed', definition.computed),
    ]
  }

  #builder({ type, sqlType }: ColumnDefinition): string {
    if (type.kind === 'array') return this.#call('array', this.#chain(type.element).join('.'))
    if (type.kind === 'enum') return this.#enum(sqlType!, type.values)
    const { kind, ...size } = type
    return Object.keys(size).length === 0 ? this.#call(kind) : this.#call(kind, literal(size))
  }

  /** The suffix keeps a constant apart from the imports and the reserved words. */
  #enum(sqlType: string, values: readonly string[]): string {
    if (!this.enums.has(sqlType)) {
      const stem = camelCase(sqlType.slice(sqlType.indexOf('.') + 1).replace(/[^\w]|_?enum\b/gi, ' '))
      const name = this.#enumNames.take(`${stem || 'unnamed'}Enum`)
      const ending = `.sqlType(${quoted(sqlType)})`
      const room = WIDTH - `const ${name} = enumeration()${ending}`.length
      const declaration = `const ${name} = ${this.#call('enumeration', literal(values, room))}${ending}`
      this.enums.set(sqlType, { name, declaration })
    }
    return this.enums.get(sqlType)!.name
  }

  #relation(name: string, { kind, target, ...options }: RelationDefinition): string {
    const start = `${FIELD_INDENT}${propertyKey(name)}: `
    const room = WIDTH - `${start}${kind}(${quoted(target)}, ),`.length
    return `${start}${this.#call(kind, quoted(target), literal(options, room, FIELD_INDENT))},`
  }
}

function triggerHint(entity: MappedEntity, column: MappedColumn): string[] {
  const names = column.definition.readOnly ? [] : triggersOf(entity, column).map(({ name }) => name)
  if (names.length === 0) return []
  const hint = `The trigger ${listed(names)} may set it. If so, mark it readBack(), or readOnly() to leave it to the trigger.`
  return [`${FIELD_INDENT}// ${printable(hint)}`]
}

/** Only a suggestion, since the option changes what every read and delete does. */
function softDeleteHint(entity: MappedEntity, { source, attribute, definition }: MappedColumn): string[] {
  const isTime = definition.type.kind === 'timestamptz' || definition.type.kind === 'timestamp'
  const isPlain = definition.nullable && !definition.defaultSql && !definition.computed
  if (!isTime || !isPlain || isView(entity.source) || !DELETION_NAME.test(source.name)) return []
  return [
    `${FIELD_INDENT}// If this marks deleted rows, give the entity the option softDelete: ${quoted(attribute)}.`,
  ]
}

function uniqueOptions({ source }: MappedEntity, { name, columns, deferrable }: CatalogIndex): object {
  const isUsualName = name === [source.name, ...columns, 'key'].join('_')
  return { name: isUsualName ? undefined : name, deferrable: deferrable || undefined }
}
