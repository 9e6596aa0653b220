/** `authorId` becomes `author_id` and `userID` `user_id`. {@link SnakeCase} is the same rule for types. */
export function snakeCase(name: string): string {
  let result = ''
  let mayBreak = false
  for (const char of name) {
    const lower = char.toLowerCase()
    result += mayBreak && lower !== char ? `_${lower}` : lower
    mayBreak = lower === char && char !== '_'
  }
  return result
}

export type SnakeCase<
  Name extends string,
  Done extends string = '',
  MayBreak = false,
> = Name extends `${infer Char}${infer Rest}`
  ? Char extends Lowercase<Char>
    ? SnakeCase<Rest, `${Done}${Char}`, Char extends '_' ? false : true>
    : SnakeCase<Rest, `${Done}${MayBreak extends true ? '_' : ''}${Lowercase<Char>}`>
  : Done
