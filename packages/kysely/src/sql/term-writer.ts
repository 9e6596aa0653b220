// Writes terms as SQL, with one subquery for each relation, so that no row comes twice.
import { ExpressionWrapper, type RawBuilder, RawNode, sql } from 'kysely'
import { VarveError } from 'varve'
import type { Column, Entity, Stored } from '#core'
import { conditionsOn, type RowFilter } from './row-filter.js'
import { allEqual, Parameters, type Scope, tuple } from './scope.js'
import { collated } from './spellings.js'
import {
  type AsNumber,
  type Comparison,
  type ExpressionTerm,
  type Related,
  type Row,
  type Term,
  typeOf,
} from './terms.js'

/** Stands around the number of a parameter, until Kysely numbers them in their order. No name can hold it. */
const HOLE = '\0'

export interface SelectParts {
  readonly items: readonly string[]
  readonly where: readonly string[]
  /** Join tables and derived tables. */
  readonly tables?: readonly string[]
}

/** Serves one statement. Its texts may be repeated and put in any order. */
export class TermWriter {
  readonly parameters: Parameters
  /** All whose tables the statement reads. */
  readonly entities = new Set<Entity>()
  readonly #aliases = new Map<Row, string>()
  #aliasCount = 0
  #isHidden: (table: string) => boolean = () => false

  /** `named` goes by the name of its table. */
  constructor(
    readonly scope: Scope,
    private readonly named: Row | undefined,
    private readonly filter: RowFilter | undefined,
  ) {
    this.parameters = new Parameters({ ...scope.dialect, placeholder: (number) => HOLE + number + HOLE })
  }

  /** A text of this writer, with its parameters. */
  build(text: string): RawBuilder<unknown> {
    const pieces = text.split(HOLE)
    const parts = pieces.filter((_, at) => at % 2 === 0)
    const values = pieces.flatMap((number, at) =>
      at % 2 ? [this.parameters.values[Number(number) - 1]] : [],
    )
    return sql(Object.assign(parts, { raw: parts }), ...values)
  }

  newAlias(): string {
    return `varve_${++this.#aliasCount}`
  }

  /** A SELECT over some rows, which `write` can name. The table of an entity enters a query here and nowhere else. */
  select(
    rows: readonly Row[],
    write: () => SelectParts & { readonly ending?: string; readonly withDeleted?: true },
  ): string {
    const { scope } = this
    const outer = rows.map((row) => this.#aliases.get(row))
    const from = rows.map((row) => {
      const alias = row === this.named ? row.entity.table : this.newAlias()
      this.#aliases.set(row, alias)
      this.entities.add(row.entity)
      return `${scope.table(row.entity)} as ${scope.dialect.quote(alias)}`
    })
    const { items, where: asked, tables = [], ending = '', withDeleted } = write()
    const where = [
      ...asked,
      ...rows.flatMap((row) => this.#isVisible(row, withDeleted ? { ...row, withDeleted } : row)),
    ]
    rows.forEach((row, at) => (outer[at] ? this.#aliases.set(row, outer[at]) : this.#aliases.delete(row)))
    const conditions = where.length === 0 ? '' : ` where ${where.join(' and ')}`
    return `select ${items.join(', ')} from ${[...from, ...tables].join(', ')}${conditions}${ending}`
  }

  #isVisible(row: Row, asking: Row): string[] {
    const { scope, parameters } = this
    const alias = scope.dialect.quote(this.#aliases.get(row)!)
    return conditionsOn(alias, row.entity, this.filter?.of(row.entity, asking), parameters, scope)
  }

  #aliasOf(row: Row): string {
    const { name, table } = row.entity
    const alias = this.#aliases.get(row)
    if (alias !== undefined && !this.#isHidden(alias)) return alias
    const message =
      alias === undefined
        ? `An attribute of ${name} is used outside the function that was given it.`
        : `A subquery on ${table} hides the ${name} whose attribute it uses. Give it an alias, as in selectFrom('${table} as other').`
    throw new VarveError('invalid-option', message, { entity: name })
  }

  references(row: Row, columns: readonly Column[]): string[] {
    return this.scope.references(columns, this.scope.dialect.quote(this.#aliasOf(row)))
  }

  /** The key goes first, since SQLite compares by the collation of the left side. */
  #keyAndForeignKey(
    parent: Row,
    foreignKey: readonly string[],
    key = parent.entity.key,
  ): [string[], readonly string[]] {
    const isPostgres = this.scope.dialect.name === 'postgres'
    return [this.references(parent, key), isPostgres ? collated(foreignKey, key) : foreignKey]
  }

  /** The join table of a many-to-many, the condition that ties it to the owner, and the two sides that tie it to the member. */
  #joinOf({
    owner,
    relation,
    member,
  }: Related): [table: string, toOwner: string, [string[], readonly string[]]] {
    const { join, position } = relation.side.end!
    const alias = this.newAlias()
    const [own, far] = [position, 1 - position].map((at) =>
      join.ends[at]!.columns.map((name) => `${alias}.${this.scope.dialect.quote(name)}`),
    )
    const toOwner = allEqual(...this.#keyAndForeignKey(owner, own!))
    return [`${this.scope.table(join)} as ${alias}`, toOwner, this.#keyAndForeignKey(member, far!)]
  }

  /** Ties the members to their owner, in a SELECT that has both. */
  join(related: Related): Required<Omit<SelectParts, 'items'>> {
    if (related.relation.side.end === undefined) return { tables: [], where: [this.#isMember(related)] }
    const [table, toOwner, toMember] = this.#joinOf(related)
    return { tables: [table], where: [toOwner, allEqual(...toMember)] }
  }

  #isMember(related: Related): string {
    const { owner, relation, member } = related
    const { foreignKey } = relation.side
    if (foreignKey === undefined) {
      const [table, toOwner, [key, far]] = this.#joinOf(related)
      return `${tuple(key)} in (select ${far.join(', ')} from ${table} where ${toOwner})`
    }
    const [parent, child] = relation.kind === 'belongsTo' ? [member, owner] : [owner, member]
    return allEqual(
      ...this.#keyAndForeignKey(parent, this.references(child, foreignKey.columns), foreignKey.references),
    )
  }

  #subquery(
    related: Related,
    item: () => string,
    where: readonly Term[] = [],
    ending = (): string => '',
  ): string {
    return `(${this.select([related.member], () => ({
      items: [item()],
      where: [this.#isMember(related), ...where.map((term) => this.condition(term))],
      ending: ending(),
    }))})`
  }

  /** A one-to-one may have any number of deleted children. The one that is not counts, or else the last to be. */
  #currentChild({ relation, member }: Related): string {
    const { softDelete } = member.entity
    if (relation.kind !== 'hasOne' || !member.withDeleted || softDelete === undefined) return ''
    const reference = this.references(member, [softDelete])[0]!
    return ` order by ${reference} is null desc, ${reference} desc limit 1`
  }

  /** PostgreSQL's is a bigint, which drivers give as text, as they do a sum of two. */
  get #count(): string {
    return this.scope.dialect.name === 'postgres' ? 'count(*)::int' : 'count(*)'
  }

  condition(term: Term): string {
    return `(${this.term(term)})`
  }

  /** `finish` gets the text of the value itself, inside any subqueries that lead to it. */
  term(term: Term, finish: (text: string) => string = (text) => text): string {
    switch (term.kind) {
      case 'attribute':
        return finish(this.references(term.row, [term.column])[0]!)
      case 'comparison':
        return finish(`(${this.#comparison(term)})`)
      case 'expression':
        return finish(this.#expression(term))
      case 'some':
      case 'none':
        return finish(
          `(${term.kind === 'none' ? 'not ' : ''}exists ${this.#subquery(term, () => '1', term.where)})`,
        )
      case 'count':
        return finish(this.#subquery(term, () => this.#count, term.where))
      case 'through': {
        const text = this.#subquery(
          term,
          () => this.term(term.term, finish),
          [],
          () => this.#currentChild(term),
        )
        return typeOf(term) === 'count' ? `coalesce(${text}, 0)` : text
      }
    }
  }

  /** What to sort by. */
  sortable(term: Term): string {
    const { dialect } = this.scope
    const type = typeOf(term)
    if (typeof type === 'string') return this.term(term)
    const text = this.term(term, (reference) => dialect.sortable?.(type, reference) ?? reference)
    // There a subquery loses the collation of its column.
    return term.kind === 'through' && dialect.name === 'sqlite' ? collated([text], [type])[0]! : text
  }

  /** A value of a column, to compare with what that sorts by. */
  sortableValue(column: Column, value: Stored): string {
    const { dialect } = this.scope
    const text = dialect.value(column, value, this.parameters, this.scope)
    return dialect.sortable?.(column, text) ?? text
  }

  #comparison({ row, column, operator, values }: Comparison): string {
    const { scope, parameters } = this
    const { dialect } = scope
    const reference = this.references(row, [column])[0]!
    const isDocument = column.type.kind === 'json' || column.type.kind === 'array'
    const equals = (value: Stored): string =>
      value === null ? `${reference} is null` : dialect.equals(column, reference, value, parameters, scope)
    if (operator === '=') return equals(values[0]!)
    if (operator === 'in' || operator === 'not in') {
      if (values.length === 0) return operator === 'in' ? '1 = 0' : '1 = 1'
      const isAmong =
        isDocument || values.length === 1
          ? values.map(equals).join(' or ')
          : dialect.matchKeys(
              [reference],
              [column],
              values.map((value) => [value]),
              parameters,
              scope,
            )
      if (operator === 'in') return isAmong
      return isDocument ? `case when ${reference} is not null then not (${isAmong}) end` : `not (${isAmong})`
    }
    const inOneForm = dialect.equatable?.(column, reference) ?? reference
    const right = values.map((value) => this.sortableValue(column, value)).join(' and ')
    return `${dialect.sortable?.(column, inOneForm) ?? inOneForm} ${operator} ${right}`
  }

  /** To SQLite, text and blobs are greater than any number that an expression gives. */
  readonly #asNumber: AsNumber = (side, columns) => {
    const exact = columns
      .map((column) => this.scope.dialect.sortable!(column, HOLE))
      .find((text) => text !== HOLE)
    return RawNode.create((exact ?? `cast(${HOLE} as numeric)`).split(HOLE), [side])
  }

  #expression(term: ExpressionTerm): string {
    const outer = this.#isHidden
    const node = term.expand(
      (inner, isHidden) => {
        this.#isHidden = (table) => outer(table) || isHidden(table)
        const text = this.term(inner)
        this.#isHidden = outer
        return this.build(text).toOperationNode()
      },
      term.row === this.named ? undefined : this.#aliasOf(term.row),
      this.scope.dialect.name === 'sqlite' ? this.#asNumber : undefined,
    )
    return this.parameters.add(new ExpressionWrapper(node))
  }
}
