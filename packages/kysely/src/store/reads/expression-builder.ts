// The expression builder that a caller's function gets: Kysely's own, except that no condition gets lost in it.
import { isOperationNodeSource } from 'kysely'
import { VarveError } from 'varve'
import { isPlainObject, kindOf } from '#core'

type Call = (...given: unknown[]) => unknown

/** Kysely also takes a bare operation node in a list. */
function isExpression(given: unknown): boolean {
  return isOperationNodeSource(given) || (isPlainObject(given) && String(given['kind']).endsWith('Node'))
}

/** Kysely leaves out a column whose value is undefined, and a program may count on that unless it is strict. */
function checkOperands(call: string, given: unknown, isStrict: boolean): void {
  const advice = 'For an optional filter, give where a list, as in [name !== undefined && { name }].'
  if (Array.isArray(given)) {
    for (const each of given as unknown[])
      if (!isExpression(each))
        throw new VarveError(
          'invalid-value',
          `eb.${call}([…]) takes expressions, not ${kindOf(each)}. ${advice}`,
        )
    return
  }
  if (typeof given !== 'object' || given === null || isOperationNodeSource(given))
    throw new VarveError(
      'invalid-value',
      `eb.${call}() takes a list of expressions, or an object of columns.`,
    )
  for (const [name, value] of Object.entries(given))
    if (value === undefined && isStrict)
      throw new VarveError(
        'invalid-value',
        `eb.${call}({ ${name}: undefined }) would drop that condition. ${advice}`,
      )
}

function isBuilder(given: unknown): given is object {
  if (typeof given === 'function') return 'selectFrom' in given
  return isOperationNodeSource(given) && ('where' in given || 'onRef' in given)
}

/**
 * Wraps an expression builder, and the builders of subqueries and joins that it leads to. `onOperand` is told of what
 * is compared.
 */
export function checkedBuilder<T>(given: T, isStrict: boolean, onOperand: (operand: unknown) => void): T {
  if (!isBuilder(given)) return given
  const checked = (value: unknown): unknown => checkedBuilder(value, isStrict, onOperand)
  const argument = (value: unknown): unknown =>
    typeof value === 'function' ? (...inner: unknown[]) => (value as Call)(...inner.map(checked)) : value
  const call = (method: Call, name: PropertyKey, values: unknown[]): unknown => {
    if (name === 'and' || name === 'or') checkOperands(name, values[0], isStrict)
    if (name === 'eb' || name === 'between') values.forEach(onOperand)
    return checked(method.apply(given, values.map(argument)))
  }
  return new Proxy(given, {
    apply: (target, _, values: unknown[]) => call(target as Call, 'eb', values),
    get(target, name, proxy: unknown) {
      const member: unknown = Reflect.get(target, name)
      if (name === 'eb') return member && proxy
      const isMethod = typeof member === 'function' && name !== 'fn' && !(name in Function.prototype)
      return isMethod ? (...values: unknown[]) => call(member as Call, name, values) : member
    },
  })
}
