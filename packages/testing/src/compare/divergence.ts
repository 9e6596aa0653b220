import { VarveError } from '../../../core/src/errors.js'
import { type Step, titleOf } from '../format/steps.js'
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
  readonly advice?: string | undefined
}

export function divergenceError({
  file,
  steps,
  at,
  problem,
  recorded,
  actual,
  advice,
}: Divergence): VarveError {
  const step = steps[at]
  const place =
    step === undefined
      ? `after its ${steps.length} steps`
      : `at step ${at + 1} of ${steps.length} (${titleOf(step)})`
  const difference = recorded && actual && firstDifference(recorded, actual)
  const path = difference?.length ? spellPath(difference) : undefined
  const parts = [
    `The run left ${file} ${place}: ${problem}${path === undefined ? '' : ` It differs first at ${path}.`}`,
    (recorded ?? actual) && `- recorded\n+ this run\n\n${diffText(recorded, actual)}`,
    advice,
  ]
  return new VarveError('replay-divergence', parts.filter(Boolean).join('\n\n'), { path })
}
