// What a model, an entity and a column can be asked. All of one kind share these functions.
import { kindOf, quoteName, suggest, VarveError } from '../errors.js'
import { addStored } from '../values/atomic.js'
import { isPlainObject, Mismatch, sameValue } from '../values/stored.js'
import { compareCells, identityOfKey } from './keys.js'
import {
  type Column,
  type ColumnMethods,
  type Entity,
  type EntityMethods,
  type Model,
  namesOf,
} from './model.js'

export const MODEL_METHODS: Pick<Model, 'entityNamed'> & ThisType<Model> = {
  entityNamed(name) {
    const entity = this.entityByName.get(name as string) ?? this.subtypeByName.get(name as string)?.entity
    if (entity !== undefined) return entity
    const hint = suggest(typeof name === 'string' ? name : '', [
      ...this.entityByName.keys(),
      ...this.subtypeByName.keys(),
    ])
    throw new VarveError('unknown-entity', `The schema has no entity ${quoteName(name)}. ${hint}`)
  },
}

export const ENTITY_METHODS: EntityMethods & ThisType<Entity> = {
  fieldNamed(name, path) {
    return this.fields.get(name as string) ?? refuseName(this, name, 'attribute', this.fields.keys(), path)
  },

  columnNamed(name) {
    const field = this.fields.get(name as string)
    return field?.field === 'column' ? field : refuseName(this, name, 'column', namesOf(this.columns))
  },

  relationNamed(name) {
    const field = this.fields.get(name as string)
    return field?.field === 'relation' ? field : refuseName(this, name, 'relation', namesOf(this.relations))
  },

  sideNamed(id) {
    const ids = (): string[] => this.allSides.map((side) => side.id)
    return this.allSides.find((side) => side.id === id) ?? refuseName(this, id, 'collection', ids())
  },

  selectedWith(attributes) {
    const hidden = attributes && this.hidden.filter(({ name }) => attributes.includes(name))
    return hidden?.length ? this.selected.concat(hidden) : this.selected
  },

  parseValue(column, input) {
    try {
      if (input === undefined || input === null) throw new Mismatch(`expected a value, got ${input}`)
      return column.codec.parse(input)
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error
      throw new VarveError(error.code, `${this.name}.${column.name}: ${error.reason}.`, {
        entity: this.name,
        attribute: column.name,
        cause: error.cause,
      })
    }
  },

  parseKey(input) {
    const { key } = this
    if (isPlainObject(input) && (key.length > 1 || Object.hasOwn(input, key[0]!.name)))
      return key.map((column) => this.parseValue(column, input[column.name]))
    if (key.length === 1) return [this.parseValue(key[0]!, input)]
    const message = `The key of ${this.name} is an object with ${namesOf(key).join(' and ')}, not ${kindOf(input)}.`
    throw new VarveError('invalid-value', message, { entity: this.name })
  },

  identityOf(key) {
    return identityOfKey(this.key, key)
  },

  compareRows(a, b) {
    return compareCells(this.key, a, b)
  },
}

export const COLUMN_METHODS: ColumnMethods & ThisType<Column> = {
  original() {
    return originalOf(this)
  },

  add(value, amount) {
    return addStored(this, value, amount)
  },

  equals(a, b) {
    return sameValue(this.codec, a, b)
  },
}

function originalOf(column: Column): Column {
  const seen = new Set<Column>()
  while (column.foreignKeys.length > 0 && !seen.has(column)) {
    seen.add(column)
    const { columns, references } = column.foreignKeys[0]!
    column = references[columns.indexOf(column)]!
  }
  return column
}

function refuseName(
  entity: Entity,
  name: unknown,
  what: string,
  known: Iterable<string>,
  path?: string,
): never {
  const attribute = typeof name === 'string' ? name : undefined
  const message = `${entity.name} has no ${what} ${quoteName(name)}. ${suggest(attribute ?? '', known)}`
  throw new VarveError('unknown-attribute', path === undefined ? message : `At ${path}: ${message}`, {
    entity: entity.name,
    attribute,
    path,
  })
}
