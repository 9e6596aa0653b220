import { mkdir, realpath, writeFile } from 'node:fs/promises'
import { dirname } from 'node:path'
import { printable } from '#core'
import { counted, EXIT, UsageError } from '../command.js'
import { parseArguments, readFixture } from '../fixture-arguments.js'
import { pageFor } from './html.js'
import { timelineOf } from './timeline.js'

const USAGE = 'varve inspect FILE [--out PAGE.html]'

/** A fixture that does not replay is drawn up to the step where it fails. */
export async function inspectCommand(args: string[]): Promise<number> {
  const { files, values } = parseArguments(USAGE, args, ['out'])
  if (files.length > 1) throw new UsageError(`A page shows one fixture. Usage: ${USAGE}`)
  const file = files[0]!
  const out = values['out'] ?? `${file.replace(/\.json$/i, '')}.html`
  const recording = await readFixture(file)
  if ((await realpath(out).catch(() => undefined)) === (await realpath(file).catch(() => file)))
    throw new UsageError(`The page would overwrite the fixture ${file}. Give --out another name.`)
  const timeline = timelineOf(file, recording)
  const page = pageFor(timeline)
  try {
    await mkdir(dirname(out), { recursive: true })
    await writeFile(out, page)
  } catch (error) {
    throw new UsageError(`Cannot write ${out}: ${(error as Error).message}`)
  }
  console.log(
    `Wrote ${printable(out)}: ${counted(timeline.objects.length, 'object')} over ${counted(recording.steps.length, 'step')}.`,
  )
  if (timeline.divergence === undefined) return EXIT.fine
  console.error(`varve: ${timeline.divergence}`)
  return EXIT.failed
}
