import { VarveError } from 'varve'
import { type Step, titleOf } from '../format/steps.js'
import type { RowDiff } from './changes.js'
import { diffText, firstDifference, spellPath } from './difference.js'

/** The first place where a run left its recording. */
export interface Divergence {
  readonly file: string
  readonly steps: readonly Step[]
  /** The index of the step. It is `steps.length` if the run went on after the last. */
  readonly at: number
  readonly problem: string
  /** What to show as a diff. One side may be missing. */
  readonly recorded?: object | undefined
  readonly actual?: object | undefined
  /** In place of those: a diff of rows. */
  readonly rows?: RowDiff | undefined
  readonly advice?: string | undefined
}

const UPDATE = 'If the change is meant, record again with VARVE_UPDATE=1.'
const VARYING =
  'If this value comes from a clock or a random source, make it the same in each run, or list its column in `redact`.'
const LOOKS_VARYING = /^\d{4}-\d\d-\d\d|^[0-9a-f]{8}-[0-9a-f]{4}-|^1\d{12}$/i

/** What to do about a divergence in a test. */
export function adviceFor({
  recorded,
  actual,
  rows,
}: Pick<Divergence, 'recorded' | 'actual' | 'rows'>): string {
  const path = (recorded && actual && firstDifference(recorded, actual)) ?? []
  const value = rows
    ? rows.value
    : path.reduce<unknown>((part, name) => (part as Record<string, unknown> | undefined)?.[name], actual)
  return LOOKS_VARYING.test(typeof value === 'object' ? '' : String(value)) ? `${VARYING}\n${UPDATE}` : UPDATE
}

/** Ends a run at a divergence. */
export type Diverge = (divergence: Omit<Divergence, 'file' | 'steps'>) => never

export function divergenceError({
  file,
  steps,
  at,
  problem,
  recorded,
  actual,
  rows,
  advice,
}: Divergence): VarveError {
  const step = steps[at]
  const place =
    step === undefined
      ? `after its ${steps.length} steps`
      : `at step ${at + 1} of ${steps.length} (${titleOf(step)})`
  const difference = recorded && actual && firstDifference(recorded, actual)
  const path = difference?.length ? spellPath(difference) : rows?.path
  const parts = [
    `The run left ${file} ${place}: ${problem}${path === undefined || rows ? '' : ` It differs first at ${path}.`}`,
    (rows ?? recorded ?? actual) && `- recorded\n+ this run\n\n${rows?.text ?? diffText(recorded, actual)}`,
    advice,
  ]
  return new VarveError('replay-divergence', parts.filter(Boolean).join('\n\n'), { path })
}
