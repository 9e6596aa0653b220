import { checkOptions } from '../../../core/src/errors.js'
import { entityNamed } from '../../../core/src/schema/model.js'
import { shapeOf } from '../../../core/src/session/include.js'
import { keyIn } from '../../../core/src/state/identity.js'
import type { KeyValues } from '../../../core/src/values/stored.js'
import { readBatch, select } from './loading.js'
import { countOption, type LooseOptions, queryFrom, STREAM_OPTIONS } from './options.js'
import { OpenStream } from './stream-uses.js'
import type { Unit } from './unit.js'

const BATCH_SIZE = 1000
/** A prune visits all that the session holds. Beside more objects than this, it waits until it has enough to drop. */
const MOST_HELD_FOR_EACH_BATCH = 2000
const HELD_FOR_EACH_DROPPED = 4

/** Each batch is a query of its own that starts after the last key, so the store is free between two of them. */
export async function* stream(
  unit: Unit,
  name: unknown,
  options: LooseOptions = {},
): AsyncIterable<object[]> {
  checkOptions('stream()', options, STREAM_OPTIONS)
  const entity = entityNamed(unit.state.model, name)
  const shape = shapeOf(entity, options['include'])
  const query = { ...queryFrom(entity, options), limit: countOption(options, 'batchSize', 1) ?? BATCH_SIZE }
  const open = await OpenStream.on(unit)
  try {
    open.claimCaller()
    let after: KeyValues | undefined
    let held = 0
    let freed = 0
    do {
      const objects = await unit.turns.take(() =>
        open.run(async () => {
          const batch = await select(unit, { ...query, after })
          after = batch.rows.length < query.limit ? undefined : keyIn(batch.rows.at(-1)!, entity.key)
          return readBatch(unit, entity, batch, shape)
        }),
      )
      if (objects.length > 0) yield objects
      open.claimCaller()
      await unit.turns.take(async () => {
        await open.run(() => unit.flush(false))
        freed += open.release()
        if (after !== undefined && held > MOST_HELD_FOR_EACH_BATCH && held > freed * HELD_FOR_EACH_DROPPED)
          return
        held = await open.prune()
        freed = 0
      })
    } while (after !== undefined)
  } finally {
    open.close()
  }
}
