// Checks a caller's `where`, `orderBy` and `after`, and turns them into terms.
import { isOperationNodeSource } from 'kysely'
import { VarveError } from 'varve'
import {
  type Column,
  type Entity,
  isPlainObject,
  type KeyValues,
  kindOf,
  namesOf,
  type Relation,
  type Stored,
} from '#core'
import type { Lock } from '../../sql/dialect.js'
import {
  columnIn,
  ofSubtype,
  type Ordering,
  type Query,
  type Related,
  type Row,
  rowOf,
  type Term,
} from '../../sql/terms.js'
import { countOption, type LooseOptions } from '../options.js'
import { checkedBuilder } from './expression-builder.js'
import { builder, type Embedded, embeddedIn, expressionOf, termOf } from './expressions.js'
import { foundRowOf } from './found-rows.js'

/** The key of the object that a handle names. Undefined for anything that is no handle. */
export type KeyOf = (entity: Entity, given: unknown) => KeyValues | undefined

const MOST_LEVELS = 200

/** What `list` of a collection gives: a request that only `$values` can use. */
export class ListRequest {
  constructor(
    readonly owner: Row,
    readonly relation: Relation,
    readonly options: LooseOptions,
  ) {}
}

export function relatedTo(owner: Row, relation: Relation): Related {
  if (owner.depth < MOST_LEVELS)
    return {
      owner,
      relation,
      member: ofSubtype(
        { ...rowOf(relation.target, owner.leadsToDeleted), depth: owner.depth + 1 },
        relation.targetSubtype,
      ),
    }
  const message = `The relations of this read contain themselves, or are over ${MOST_LEVELS} levels deep.`
  throw new VarveError('limit-exceeded', message, { entity: owner.entity.name })
}

/** A term of the row at the end of a path, as the row at its start sees it. */
export function through(path: readonly Related[], term: Term): Term {
  return path.reduceRight((inner: Term, related) => ({ ...related, kind: 'through', term: inner }), term)
}

function own<Field extends Column | Relation>({ subtype }: Row, field: Field): Field {
  return subtype?.own(field) ?? field
}

function equality(row: Row, column: Column, value: Stored): Term {
  return { kind: 'comparison', row, column, operator: '=', values: [value] }
}

function isDirection(word: unknown): word is 'asc' | 'desc' {
  return word === 'asc' || word === 'desc'
}

function refuseOption({ entity }: Row, message: string): never {
  throw new VarveError('invalid-option', message, { entity: entity.name })
}

function lockFrom({ lock: mode, onLocked }: LooseOptions): Lock | undefined {
  if (mode === undefined && onLocked === undefined) return undefined
  if (
    (mode === 'update' || mode === 'share') &&
    (onLocked === undefined || ['wait', 'fail', 'skip'].includes(onLocked as string))
  ) {
    return { mode, onLocked: (onLocked ?? 'wait') as Lock['onLocked'] }
  }
  throw new VarveError(
    'invalid-option',
    "lock is 'update' or 'share', and with it onLocked may be 'wait', 'fail' or 'skip'.",
  )
}

/** The runtime and Kysely look for these on any object. */
function isProbe(name: string): boolean {
  return name in Object.prototype || ['toOperationNode', 'then', 'toJSON'].includes(name)
}

/** An object whose properties are looked up as they are used. Where Kysely takes it for an expression, it gives advice. */
function namespace(row: Row, advice: string, lookUp: (name: string) => unknown): object {
  return new Proxy(
    {},
    {
      get: (_, name) => (typeof name === 'string' ? lookUp(name) : undefined),
      has: (_, name) => name === 'expressionType' && refuseOption(row, advice),
    },
  )
}

export class QueryParser {
  #attributeUses = 0
  /** If it is strict: the tests of attributes and relations that the running functions have made. */
  readonly #made: Embedded[] = []

  constructor(
    private readonly keyOf: KeyOf,
    private readonly isStrict: boolean,
  ) {}

  readonly #note = <T>(expression: T): T => {
    const embedded =
      this.isStrict && isOperationNodeSource(expression) && embeddedIn(expression.toOperationNode())
    if (embedded) this.#made.push(embedded)
    return expression
  }

  /** Calls a function of the caller's with Kysely's expression builder and the attributes of a row, and parses its result. */
  call<T>(given: unknown, row: Row, parse: (result: unknown) => T): T {
    const start = this.#made.length
    const eb = checkedBuilder(builder, this.isStrict, this.#note)
    const parsed = parse((given as (...given: unknown[]) => unknown)(eb, this.#attributes(row, [])))
    if (this.#made.splice(start).every(({ isUsed }) => isUsed)) return parsed
    return refuseOption(
      row,
      "A function made an expression that is not in its result. JavaScript's && and ! drop one: use eb.and and eb.not. To choose between two, make only the chosen one.",
    )
  }

  /** `path` leads to the row by relations to one object. */
  #attributes(row: Row, path: readonly Related[]): object {
    const { entity } = row
    const advice = `A ${entity.name} is no expression. Use one of its attributes, such as ${entity.key[0]!.name}.`
    return namespace(row, advice, (name) => {
      if (!entity.fields.has(name) && isProbe(name)) return undefined
      this.#attributeUses++
      const field = own(row, entity.fieldNamed(name))
      if (field.field === 'column')
        return expressionOf(through(path, { kind: 'attribute', row, column: field }))
      if (field.toMany) return this.#collection(row, field, path)
      const related = relatedTo(row, field)
      return this.#attributes(related.member, [...path, related])
    })
  }

  #collection(owner: Row, relation: Relation, path: readonly Related[]): object {
    const members = (given: readonly unknown[]): Related & { where: Term[] } => {
      const related = relatedTo(owner, relation)
      return { ...related, where: given.length === 0 ? [] : this.#conditions(related.member, given[0]) }
    }
    // Without a parent there are no members, so the answer is yes or no, and never NULL.
    const exists = (kind: 'some' | 'none', given: readonly unknown[]): unknown => {
      const term = path.reduceRight<ReturnType<typeof members>>(
        (inner, related) => ({ ...related, where: [{ ...inner, kind: 'some' as const }] }),
        members(given),
      )
      return this.#note(expressionOf({ ...term, kind }))
    }
    const calls: Record<string, unknown> = {
      some: (...given: unknown[]) => exists('some', given),
      none: (...given: unknown[]) => exists('none', given),
      count: (...given: unknown[]) =>
        this.#note(expressionOf(through(path, { ...members(given), kind: 'count' }))),
      list: (options: LooseOptions = {}) => new ListRequest(owner, relation, options),
    }
    const advice = `${owner.entity.name}.${relation.name} is a collection. Call its some, none, count or list.`
    return namespace(owner, advice, (name) =>
      Object.hasOwn(calls, name) ? calls[name] : isProbe(name) ? undefined : refuseOption(owner, advice),
    )
  }

  /** Whatever is undefined is refused, since leaving its condition out would match rows that were not meant. */
  #conditions(row: Row, where: unknown, isInList = false): Term[] {
    if (typeof where === 'function') {
      const uses = this.#attributeUses
      return this.call(where, row, (given) => {
        if (typeof given === 'boolean' && this.#attributeUses > uses)
          refuseOption(
            row,
            "JavaScript's operators cannot test an attribute. Use eb(…), eb.not, eb.and and eb.or.",
          )
        return [
          termOf(
            typeof given === 'boolean' ? builder.lit(given) : given,
            row,
            'The result of a where function',
          ),
        ]
      })
    }
    if (Array.isArray(where))
      return [...(where as unknown[])].flatMap((each) =>
        each === false ? [] : this.#conditions(row, each, true),
      )
    if (!isPlainObject(where)) {
      const hint = isInList ? ' Only false leaves one out, as in [name !== undefined && { name }].' : ''
      refuseOption(
        row,
        `A condition is an object of attributes or a function of Kysely's expression builder, not ${kindOf(where)}.${hint}`,
      )
    }
    return Object.entries(where).map(([name, value]) => {
      const field = own(row, row.entity.fieldNamed(name))
      return field.field === 'column' ? this.#equality(row, field, value) : this.#related(row, field, value)
    })
  }

  #equality(row: Row, column: Column, value: unknown): Term {
    const { entity } = row
    const { name, type, definition } = column
    if (
      (Array.isArray(value) || isPlainObject(value)) &&
      !['json', 'array'].includes(type.kind) &&
      !definition.custom
    ) {
      const message = `where: { ${name}: … } tests for equality. For any other test write where: (eb, row) => eb(row.${name}, 'in', …), or eb('${column.sqlName}', 'in', …) by the database's name.`
      throw new VarveError('invalid-value', message, { entity: entity.name, attribute: name })
    }
    return equality(row, column, value === null ? null : entity.parseValue(column, value))
  }

  #related(owner: Row, relation: Relation, value: unknown): Term {
    const related = relatedTo(owner, relation)
    const { member } = related
    const { name, target, toMany } = relation
    if (value === null && !toMany) return { ...related, kind: 'none', where: [] }
    const key = this.keyOf(target, value)
    if (key !== undefined)
      return {
        ...related,
        kind: 'some',
        where: target.key.map((column, at) => equality(member, column, key[at]!)),
      }
    if (isPlainObject(value) || typeof value === 'function')
      return { ...related, kind: 'some', where: this.#conditions(member, value) }
    const message = `where: { ${name}: … } takes a condition on ${target.name}, or an object that was read, not ${kindOf(value)}.`
    throw new VarveError('invalid-value', message, { entity: owner.entity.name, attribute: name })
  }

  /** An attribute, or a path to one such as `author.name`. */
  #named(row: Row, name: string): Term {
    const dot = row.entity.fields.has(name) ? -1 : name.indexOf('.')
    if (dot < 0) return { kind: 'attribute', row, column: own(row, row.entity.columnNamed(name)) }
    const related = relatedTo(row, own(row, row.entity.relationNamed(name.slice(0, dot))))
    if (related.relation.toMany)
      refuseOption(
        row,
        `${row.entity.name}.${related.relation.name} is a collection, so it has no one value to order by.`,
      )
    return through([related], this.#named(related.member, name.slice(dot + 1)))
  }

  #order(row: Row, orderBy: unknown): Ordering[] {
    return typeof orderBy === 'function'
      ? this.call(orderBy, row, (given) => this.#orderings(row, given ?? [], true))
      : this.#orderings(row, orderBy, false)
  }

  #orderings(row: Row, given: unknown, isFunction: boolean): Ordering[] {
    return (Array.isArray(given) ? (given as unknown[]) : [given]).map((each) => {
      const [subject, direction] = (Array.isArray(each) ? each : [each, 'asc']) as unknown[]
      const isName = typeof subject === 'string' && (!isDirection(subject) || row.entity.fields.has(subject))
      if (!isDirection(direction) || !(isName || (isFunction && isOperationNodeSource(subject))))
        refuseOption(
          row,
          `Write a direction as in orderBy: ${isFunction ? "(eb, row) => [[row.name, 'desc']]" : "[['name', 'desc']]"}.`,
        )
      if (!isFunction) return { term: this.#named(row, subject as string), direction }
      const term = termOf(isName ? builder.ref(subject) : subject, row, 'A term of orderBy')
      return { term, direction: term.kind === 'expression' && !Array.isArray(each) ? undefined : direction }
    })
  }

  /** The key of the row, and the values for the order that the caller has given. */
  #afterRow(row: Row, orderBy: readonly Ordering[], after: unknown): Map<Column, Stored> {
    const { entity } = row
    if (
      orderBy.some(
        ({ term, direction }) => direction === undefined && term.kind === 'expression' && term.isRaw,
      )
    )
      refuseOption(
        row,
        "With after, give raw SQL its direction in a pair: orderBy: () => [[sql`…`, 'desc']].",
      )
    const key = this.keyOf(entity, after)
    const fields = (key === undefined || typeof after === 'object' ? after : {}) as LooseOptions
    if (!isPlainObject(fields))
      refuseOption(
        row,
        `after takes an object that was read, or { ${namesOf(entity.key).join(', ')} }, not ${kindOf(after)}.`,
      )
    const values = new Map(
      entity.key.map((column, at) => [column, key?.[at] ?? entity.parseValue(column, fields[column.name])]),
    )
    const found = foundRowOf(entity, fields)
    for (const { term } of orderBy) {
      const column = columnIn(row, term)
      if (column === undefined || column.isKey) continue
      const value = fields[column.name]
      if (found !== undefined && !column.isHidden) values.set(column, found[column.index]!)
      // A read does not tell JSON's null from NULL.
      else if (value !== undefined && column.type.kind !== 'json')
        values.set(column, value === null ? null : entity.parseValue(column, value))
    }
    return values
  }

  query(row: Row, options: LooseOptions): Query {
    const { where = {}, orderBy: order = [], after } = options
    const equal = new Map<Column, Stored>()
    const others: Term[] = []
    for (const term of this.#conditions(row, where)) {
      if (term.kind === 'comparison' && term.operator === '=' && term.row === row && !equal.has(term.column))
        equal.set(term.column, term.values[0]!)
      else others.push(term)
    }
    const orderBy = this.#order(row, order)
    if (row.entity.isView && options['lock'] !== undefined)
      refuseOption(row, `${row.entity.name} is a view, so it has no rows to lock. Lock those of its tables.`)
    return {
      entity: row.entity,
      row,
      equal: [...equal],
      where: others,
      orderBy,
      afterRow: after === undefined ? undefined : this.#afterRow(row, orderBy, after),
      limit: countOption(options, 'limit', 0),
      offset: countOption(options, 'offset', 0),
      lock: lockFrom(options),
    }
  }
}
