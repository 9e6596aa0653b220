// An include as a tree of levels, each with the read-only values and lists that its `$values` asks for.
import { type Session, VarveError } from 'varve'
import { checkOptions, isPlainObject, kindOf, Reading } from '#core'
import type { Query, Related, Row, Term } from '../../sql/terms.js'
import type { LooseOptions } from '../options.js'
import { termOf } from './expressions.js'
import { ListRequest, type QueryParser, relatedTo } from './query-parser.js'

const LIST_OPTIONS = ['where', 'orderBy', 'limit', 'offset', 'include']
const VALUES_ADVICE =
  '$values is a function that gives an object, as in (eb, row) => ({ likes: row.likes.count() }).'

export interface Branch extends Related {
  readonly level: Level
}

export interface List extends Branch {
  readonly query: Query
}

export class Level {
  /** By name, in the order given. A boolean is its own value. */
  readonly values = new Map<string, Term | List | boolean>()
  /** Those of the values that are read beside the row. */
  readonly terms: Term[] = []
  /** The relations that lead to more values. */
  readonly branches: Branch[] = []
  /** The whole include. */
  readonly reading: Reading
  /** The include without the collections that a query of their own loads, to read their values beside them. */
  readonly early: LooseOptions
  readonly earlyReading: Reading

  constructor(
    readonly row: Row,
    readonly include: unknown,
    session: Session,
    parser: QueryParser,
  ) {
    const { entity } = row
    this.reading = new Reading(session, (row.subtype ?? entity).name, include, row.leadsToDeleted)
    const { $values, ...relations } = (isPlainObject(include) ? include : {}) as Record<string, unknown>
    this.early = relations
    this.earlyReading = this.reading
    if (!this.reading.hasValues) return
    if (typeof $values === 'function')
      parser.call($values, row, (given) => this.#addValues(given, session, parser))
    else if ($values !== undefined) this.#refuse(VALUES_ADVICE)
    for (const [name, inner] of Object.entries(relations)) {
      if (!isPlainObject(inner)) continue
      const related = relatedTo(row, entity.relationNamed(name))
      const level = new Level(related.member, inner, session, parser)
      if (!level.reading.hasValues) continue
      this.branches.push({ ...related, level })
      relations[name] = related.relation.toMany && level.carried().length > 0 ? undefined : level.early
    }
    this.earlyReading = new Reading(session, (row.subtype ?? entity).name, relations, row.leadsToDeleted)
  }

  #refuse(message: string, attribute?: string): never {
    throw new VarveError('invalid-option', message, { entity: this.row.entity.name, attribute })
  }

  #addValues(given: unknown, session: Session, parser: QueryParser): void {
    const { row } = this
    if (!isPlainObject(given)) this.#refuse(VALUES_ADVICE)
    for (const [name, value] of Object.entries(given)) {
      const place = `The value '${name}'`
      if (row.entity.fields.has(name) || name === '__proto__')
        this.#refuse(`${place} has the name of an attribute of ${row.entity.name}. Choose another.`, name)
      if (value instanceof ListRequest) {
        if (value.owner !== row)
          this.#refuse(
            `${place} lists a collection of another object. Put it in the $values of that one.`,
            name,
          )
        checkOptions('list()', value.options, LIST_OPTIONS)
        const related = relatedTo(row, value.relation)
        const level = new Level(related.member, value.options['include'], session, parser)
        const { orderBy = value.relation.side.foreignKey?.position?.name } = value.options
        const query = parser.query(related.member, { ...value.options, orderBy })
        this.values.set(name, { ...related, level, query })
      } else if (typeof value === 'boolean') {
        this.values.set(name, value)
      } else {
        const term = termOf(value ?? this.#refuse(`${place} is ${kindOf(value)}.`, name), row, place)
        if (term.kind === 'expression' && term.isAggregate)
          this.#refuse(
            `${place} would aggregate the rows of the query itself. Use count() of a relation, or a subquery.`,
            name,
          )
        this.values.set(name, term)
        this.terms.push(term)
      }
    }
  }

  /** The levels whose terms a query for this one can read too: itself, and those that relations to one object lead to. */
  carried(path: readonly Related[] = []): { level: Level; path: readonly Related[] }[] {
    return [
      ...(this.terms.length > 0 ? [{ level: this, path }] : []),
      ...this.branches.flatMap(({ level, ...related }) =>
        related.relation.toMany ? [] : level.carried([...path, related]),
      ),
    ]
  }
}
