/** The cost of one job at two sizes. */
export interface Growth {
  readonly name: string
  readonly smallMs: number
  readonly largeMs: number
  /** The greatest ratio that meets the target. */
  readonly most: number | undefined
}

export function growthRow({ name, smallMs, largeMs, most }: Growth): string {
  const time = (ms: number): string =>
    (ms < 1 ? `${(ms * 1000).toFixed(1)} µs` : `${ms.toFixed(1)} ms`).padStart(12)
  const ratio = largeMs / smallMs
  const verdict = most === undefined ? '' : `  ≤ ${most} ${ratio <= most ? 'met' : 'MISSED'}`
  return `${name.padEnd(52)}${time(smallMs)}${time(largeMs)}${`× ${ratio.toFixed(2)}`.padStart(10)}${verdict}`
}
