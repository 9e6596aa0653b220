// What the commands share.
import { printable } from '#core'

export const EXIT = { fine: 0, failed: 1, badInput: 2 } as const

/** The command line is wrong, or names a file that cannot be used. */
export class UsageError extends Error {
  constructor(message: string) {
    super(message.split('\n').map(printable).join('\n'))
  }
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`
}
