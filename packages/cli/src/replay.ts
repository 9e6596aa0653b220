import { VarveError } from 'varve'
import { printable } from '#core'
import { rerun } from '#testing'
import { counted, EXIT, UsageError } from './command.js'
import { parseArguments, readFixture } from './fixture-arguments.js'

async function replayFile(file: string): Promise<string> {
  const recording = await readFixture(file)
  let [plans, rows] = [0, 0]
  for (const { step, before } of rerun(file, recording)) {
    if (step.plan === undefined || before === undefined) continue
    plans++
    for (const each of step.plan.steps) rows += 'rows' in each ? each.rows.length : 0
  }
  return `Replayed ${counted(recording.steps.length, 'step')} of ${file}: ${counted(plans, 'plan')} with ${counted(rows, 'row')} reproduced.`
}

/** `varve replay FILE...` goes through every file, and returns the worst exit code. */
export async function replayCommand(args: string[]): Promise<number> {
  let code: number = EXIT.fine
  for (const file of parseArguments('varve replay FILE...', args).files) {
    try {
      console.log(printable(await replayFile(file)))
    } catch (error) {
      if (!(error instanceof VarveError || error instanceof UsageError)) throw error
      console.error(`varve: ${error.message}`)
      const isDivergence = error instanceof VarveError && error.code === 'replay-divergence'
      code = Math.max(code, isDivergence ? EXIT.failed : EXIT.badInput)
    }
  }
  return code
}
