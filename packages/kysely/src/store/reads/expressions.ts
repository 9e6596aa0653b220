// Terms inside Kysely's expressions. Each travels there as a value, which Kysely hands on untouched.
import {
  type AggregateFunctionNode,
  AliasNode,
  AndNode,
  BinaryOperationNode,
  COMPARISON_OPERATORS,
  type Expression,
  expressionBuilder,
  FunctionNode,
  IdentifierNode,
  isOperationNodeSource,
  type OperationNode,
  OperationNodeTransformer,
  OperatorNode,
  OrNode,
  ParensNode,
  PrimitiveValueListNode,
  RawNode,
  ReferenceNode,
  SelectQueryNode,
  TableNode,
  UnaryOperationNode,
  ValueListNode,
  ValueNode,
} from 'kysely'
import { VarveError } from 'varve'
import { type Column, kindOf } from '#core'
import type { AnyTables } from '../../sql/query.js'
import { type AsNumber, type ExpressionTerm, type Row, type Term, typeOf } from '../../sql/terms.js'

export const builder = expressionBuilder<AnyTables, string>()

export class Embedded {
  /** Whether it has been met in what a function of the caller's gave. */
  isUsed = false

  constructor(readonly term: Term) {}
}

export function expressionOf(term: Term): Expression<unknown> {
  return builder.val(new Embedded(term))
}

export function embeddedIn(node: OperationNode): Embedded | undefined {
  return ValueNode.is(node) && node.value instanceof Embedded ? node.value : undefined
}

function termIn(node: OperationNode): Term | undefined {
  const embedded = embeddedIn(node)
  if (embedded !== undefined) embedded.isUsed = true
  return embedded?.term
}

/** The operators that take values of the column's own type, and what each is with its sides swapped. */
const MIRRORED: Readonly<Record<string, string | undefined>> = {
  '=': '=',
  '==': '=',
  '!=': '!=',
  '<>': '!=',
  '<': '>',
  '<=': '>=',
  '>': '<',
  '>=': '<=',
  '@>': '<@',
  '<@': '@>',
  '&&': '&&',
  'is distinct from': 'is distinct from',
  'is not distinct from': 'is not distinct from',
}
const WITH_LISTS: readonly string[] = ['in', 'not in', 'between', 'between symmetric']
/** Kysely counts these as comparisons, but they may give a distance. */
const DISTANCES: readonly string[] = ['<->', '<=>']

function operatorOf({ operator }: BinaryOperationNode): string {
  return OperatorNode.is(operator) ? operator.operator : ''
}

/** Undefined unless the node is only plain values. */
function valuesIn(node: OperationNode): readonly unknown[] | undefined {
  if (PrimitiveValueListNode.is(node)) return node.values
  const items = AndNode.is(node) ? [node.left, node.right] : ValueListNode.is(node) ? node.values : [node]
  return items.every((item) => ValueNode.is(item) && termIn(item) === undefined)
    ? items.map((item) => (item as ValueNode).value)
    : undefined
}

/** An attribute against plain values, which then go through its codec. Undefined for any other operation. */
function comparisonOf(
  term: Term | undefined,
  operator: string | undefined,
  other: OperationNode,
): Term | undefined {
  if (term?.kind === 'through') {
    const inner = comparisonOf(term.term, operator, other)
    return inner && { ...term, term: inner }
  }
  const given = valuesIn(other)
  if (term?.kind !== 'attribute' || operator === undefined || given === undefined) return undefined
  const takesList = WITH_LISTS.includes(operator)
  if (takesList ? ValueNode.is(other) : MIRRORED[operator] === undefined) return undefined
  const inputs = takesList || ValueNode.is(other) ? given : [given]
  if (!takesList && inputs[0] === null) return undefined
  const { row, column } = term
  const values = inputs.map((input) => row.entity.parseValue(column, input))
  const spelt = { '==': '=', '!=': 'not in', '<>': 'not in' }[operator] ?? operator
  return { kind: 'comparison', row, column, operator: spelt, values }
}

function refuseOperand(subject: string, expected: string, given: unknown): never {
  throw new VarveError('invalid-value', `${subject} takes ${expected}, not ${kindOf(given)}.`)
}

/** The plain values beside a term that no codec takes care of, in a form that means the same on each database. */
function fitted(term: Term | undefined, operator: string, node: OperationNode): OperationNode {
  const given = term && valuesIn(node)
  if (term === undefined || given === undefined || given[0] === null) return node
  if (operator.endsWith('like') && (typeof given[0] !== 'string' || !ValueNode.is(node)))
    refuseOperand(`'${operator}'`, 'a string', ValueNode.is(node) ? given[0] : given)
  if (WITH_LISTS.includes(operator) && ValueNode.is(node))
    refuseOperand(`'${operator}'`, 'an array', given[0])
  const type = typeOf(term)
  if (type !== 'count' && type !== 'condition') return node
  const items = given.map((value) => {
    if (type === 'condition')
      return typeof value === 'boolean'
        ? ValueNode.createImmediate(value)
        : refuseOperand('A condition', 'a boolean', value)
    const number =
      typeof value === 'bigint' || (typeof value === 'string' && /^-?\d+$/.test(value))
        ? Number(value)
        : value
    return Number.isFinite(number) ? ValueNode.create(number) : refuseOperand('A count', 'a number', value)
  })
  if (AndNode.is(node)) return AndNode.create(items[0]!, items[1]!)
  return ValueNode.is(node) ? items[0]! : ValueListNode.create(items)
}

/** Finds the comparisons of attributes, and checks what else is in an expression. */
class Comparisons extends OperationNodeTransformer {
  hasAggregate = false
  hasTerm = false
  hasUndefined = false

  protected override transformBinaryOperation(node: BinaryOperationNode): BinaryOperationNode {
    const { leftOperand, rightOperand } = node
    const operator = operatorOf(node)
    const term =
      comparisonOf(termIn(leftOperand), operator, rightOperand) ??
      comparisonOf(termIn(rightOperand), MIRRORED[operator], leftOperand)
    if (term === undefined)
      return super.transformBinaryOperation({
        ...node,
        rightOperand: fitted(termIn(leftOperand), operator, rightOperand),
      })
    this.hasTerm = true
    return expressionOf(term).toOperationNode() as BinaryOperationNode
  }

  protected override transformValue(node: ValueNode): ValueNode {
    if (termIn(node) !== undefined) this.hasTerm = true
    this.hasUndefined ||= node.value === undefined
    return node
  }

  protected override transformAggregateFunction(node: AggregateFunctionNode): AggregateFunctionNode {
    this.hasAggregate ||= node.over === undefined && !this.nodeStack.some(SelectQueryNode.is)
    return super.transformAggregateFunction(node)
  }
}

/** Whether a subquery, built or raw, reads something under this name. */
function takesName(node: OperationNode, name: string): boolean {
  if (RawNode.is(node)) {
    const sources = node.sqlFragments
      .join('?')
      .matchAll(/\b(?:from|join)\s+["`]?(\w+)["`]?\s*(?:\)|(?:where|on)\b)/gi)
    return [...sources].some(([, table]) => table === name)
  }
  if (!SelectQueryNode.is(node)) return false
  return [...(node.from?.froms ?? []), ...(node.joins ?? []).map(({ table }) => table)].some((source) =>
    AliasNode.is(source)
      ? IdentifierNode.is(source.alias) && source.alias.name === name
      : TableNode.is(source) && source.table.identifier.name === name,
  )
}

const NUMBER_KINDS: readonly string[] = ['integer', 'bigint', 'numeric', 'float']
const ARITHMETIC: readonly string[] = ['+', '-', '*', '/', '%']
/** These give a number if one of their arguments is one. */
const KEEPS_NUMBERS = /^(?:coalesce|ifnull|nullif|abs|round|min|max|sum|avg)$/i

function columnIn(node: OperationNode): Column | undefined {
  const term = termIn(node)
  const type = term && typeOf(term)
  return typeof type === 'object' ? type : undefined
}

/** Whether it is an attribute that holds numbers or a count, or is worked out from one. */
function isNumber(node: OperationNode): boolean {
  if (ParensNode.is(node)) return isNumber(node.node)
  if (UnaryOperationNode.is(node)) return !isCondition(node) && isNumber(node.operand)
  if (FunctionNode.is(node)) return KEEPS_NUMBERS.test(node.func) && node.arguments.some(isNumber)
  if (BinaryOperationNode.is(node))
    return ARITHMETIC.includes(operatorOf(node)) && [node.leftOperand, node.rightOperand].some(isNumber)
  const term = termIn(node)
  const type = term && typeOf(term)
  return typeof type === 'object' ? NUMBER_KINDS.includes(type.type.kind) : type === 'count'
}

class Expansion extends OperationNodeTransformer {
  constructor(
    private readonly write: Parameters<ExpressionTerm['expand']>[0],
    private readonly table: string,
    private readonly alias: string | undefined,
    private readonly asNumber: AsNumber | undefined,
  ) {
    super()
  }

  protected override transformBinaryOperation(node: BinaryOperationNode): BinaryOperationNode {
    const { asNumber } = this
    const operator = operatorOf(node)
    if (asNumber === undefined || (MIRRORED[operator] === undefined && !WITH_LISTS.includes(operator)))
      return super.transformBinaryOperation(node)
    const sides = [node.leftOperand, node.rightOperand]
    const columns = sides.every(isNumber) ? sides.flatMap((side) => columnIn(side) ?? []) : []
    const [leftOperand, rightOperand] = sides.map((side) => (isNumber(side) ? asNumber(side, columns) : side))
    return super.transformBinaryOperation({ ...node, leftOperand: leftOperand!, rightOperand: rightOperand! })
  }

  readonly #isHidden = (table: string): boolean => this.nodeStack.some((node) => takesName(node, table))

  protected override transformValue(node: ValueNode): ValueNode {
    const term = termIn(node)
    return term === undefined ? node : (this.write(term, this.#isHidden) as ValueNode)
  }

  protected override transformReference(node: ReferenceNode): ReferenceNode {
    if (this.alias === undefined) return node
    const isOwn =
      node.table === undefined
        ? !this.nodeStack.some(SelectQueryNode.is)
        : node.table.table.identifier.name === this.table && !this.#isHidden(this.table)
    return isOwn ? { ...node, table: TableNode.create(this.alias) } : node
  }
}

function isCondition(node: OperationNode): boolean {
  if (ParensNode.is(node)) return isCondition(node.node)
  if (ValueNode.is(node)) return typeof node.value === 'boolean'
  if (UnaryOperationNode.is(node)) return (node.operator as OperatorNode).operator !== '-'
  if (!BinaryOperationNode.is(node)) return AndNode.is(node) || OrNode.is(node)
  const operator = operatorOf(node)
  return (COMPARISON_OPERATORS as readonly string[]).includes(operator) && !DISTANCES.includes(operator)
}

/** What a function of the caller's gave for `row`. `place` names it in an error. */
export function termOf(given: unknown, row: Row, place: string): Term {
  const { entity } = row
  if (!isOperationNodeSource(given)) {
    const message = `${place} must be an expression, not ${kindOf(given)}.`
    throw new VarveError('invalid-option', message, { entity: entity.name })
  }
  const comparisons = new Comparisons()
  const node = comparisons.transformNode(given.toOperationNode())
  if (comparisons.hasTerm && comparisons.hasUndefined)
    throw new VarveError('invalid-value', `${place} has undefined for a value.`, { entity: entity.name })
  return (
    termIn(node) ?? {
      kind: 'expression',
      row,
      isCondition: isCondition(node),
      isRaw: RawNode.is(node),
      isAggregate: comparisons.hasAggregate,
      expand: (write, alias, asNumber) =>
        new Expansion(write, entity.table, alias, asNumber).transformNode(node),
    }
  )
}
