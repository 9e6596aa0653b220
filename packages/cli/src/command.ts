// What the commands share.
export const EXIT = { fine: 0, failed: 1, badInput: 2 } as const

/** The command line is wrong, or names a file that cannot be used. */
export class UsageError extends Error {}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`
}
