// SQLite would compare a long decimal as the nearest double, so it is compared by a text that sorts as the number does.

/** Makes any exponent positive, and of one width. */
const EXPONENT_BIAS = 500_000

/** The fewest digits that give a double back, as JavaScript prints it. */
const DOUBLE_AS_TEXT =
  `case when abs(v) = 9e999 then iif(v < 0, '-', '') || '1e400000' ` +
  [15, 16].map((n) => `when cast(printf('%!.${n}g', v) as real) = v then printf('%!.${n}g', v) `).join('') +
  `else printf('%!.17g', v) end`

/** Among negative numbers a greater digit sorts first, and so does one more digit. */
const REVERSED_DIGITS = `${[...'jihgfedcba'].reduce((text, letter, digit) => `replace(${text}, '${digit}', '${letter}')`, 'digits')} || '~'`

const STEPS = [
  `iif(typeof(v) = 'real', ${DOUBLE_AS_TEXT}, lower(trim(cast(v as text)))) as t`,
  `t like '-%' as negative, ltrim(substr(t, 1, instr(t || 'e', 'e') - 1), '+-') as m, cast(substr(t, instr(t || 'e', 'e') + 1) as integer) as e`,
  `negative, trim(replace(m, '.', ''), '0') as digits, e + instr(m || '.', '.') - length(replace(m, '.', '')) + length(ltrim(replace(m, '.', ''), '0')) as e`,
  `case when digits = '' then '1' when negative then printf('0%06d', ${EXPONENT_BIAS} - e) || ${REVERSED_DIGITS} else printf('2%06d', ${EXPONENT_BIAS} + e) || digits end`,
]

/** The sign, the exponent and the digits of a number in any storage class. NULL stays NULL. */
export function decimalSortKey(value: string): string {
  // An offset keeps SQLite from copying each step into every use of it.
  return STEPS.reduce(
    (from, items) => `(select ${items} from ${from} limit 1 offset 0)`,
    `(select ${value} as v)`,
  )
}
