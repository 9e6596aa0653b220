import { checkOptions, type KeyValues } from '#core'
import type { BatchQuery } from '../../sql/terms.js'
import type { Dispatcher } from '../dispatcher.js'
import { countOption, type LooseOptions } from '../options.js'
import { FILTER_OPTIONS, readRows, requestOf } from './loading.js'
import { OpenStream } from './stream-uses.js'
import { ReadTurn } from './turn.js'
import { ValueReader } from './values.js'

const BATCH_SIZE = 1000
/** A prune visits all that the session holds. Beside more objects than this, it waits until it has enough to drop. */
const MOST_HELD_FOR_EACH_BATCH = 2000
const HELD_FOR_EACH_DROPPED = 4

/** Each batch is a query of its own that starts after the last key, so the store is free between two of them. */
export async function* stream(
  dispatcher: Dispatcher,
  name: unknown,
  options: LooseOptions = {},
): AsyncIterable<object[]> {
  checkOptions('stream()', options, [...FILTER_OPTIONS, 'batchSize'])
  const limit = countOption(options, 'batchSize', 1) ?? BATCH_SIZE
  const { level, query: first } = await dispatcher.turns.take(() =>
    requestOf(new ReadTurn(dispatcher), name, options),
  )
  const { entity } = first
  const query: BatchQuery = { ...first, limit, cursor: {} }
  const open = await OpenStream.on(dispatcher)
  try {
    open.attachCaller()
    let after: KeyValues | undefined
    let held = 0
    let freed = 0
    do {
      const objects = await dispatcher.turns.take(() =>
        open.run(async () => {
          const turn = new ReadTurn(dispatcher)
          const reader = new ValueReader(turn)
          const { batch } = await reader.select(level, { ...query, after })
          const last = batch.rows[limit - 1]
          after = last && entity.key.map(({ index }) => last[index]!)
          return readRows(turn, level, batch, reader)
        }),
      )
      if (objects.length > 0) yield objects
      open.attachCaller()
      await dispatcher.turns.take(async () => {
        await open.run(() => dispatcher.flush(false))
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
