import type { Setup } from '../measure.ts'
import { bulkGrowth } from './bulk.ts'
import { type Growth, growthRow } from './growth.ts'
import { loopGrowth } from './loops.ts'
import { appendGrowth, dispatchGrowth, stepGrowth } from './steps.ts'
import { type Streamed, streamGrowth, streamMillion, streamRow } from './stream.ts'
import { checkLargeSchema, type TypeCheck, typeCheckRow } from './types.ts'

/** The shape of the file that --scaling --json writes. */
export interface Scaling {
  readonly growth: readonly Growth[]
  readonly stream: Streamed
  readonly typeCheck: TypeCheck
}

export async function measureScaling({ database, contenders }: Setup): Promise<Scaling> {
  const growth: Growth[] = []
  const report = (each: Growth): void => {
    growth.push(each)
    console.log(growthRow(each))
  }
  for await (const each of bulkGrowth(database, contenders)) report(each)
  for await (const each of stepGrowth(database)) report(each)
  report(await dispatchGrowth(database))
  report(await appendGrowth())
  for await (const each of loopGrowth()) report(each)
  report(await streamGrowth(database))
  const stream = await streamMillion(database)
  console.log(streamRow(stream))
  const typeCheck = checkLargeSchema()
  console.log(typeCheckRow(typeCheck))
  return { growth, stream, typeCheck }
}
