import { checkOptions } from '../../../core/src/errors.js'
import { entityNamed } from '../../../core/src/schema/model.js'
import { shapeOf } from '../../../core/src/session/include.js'
import { keyIn } from '../../../core/src/state/identity.js'
import { lookUpRef, refOf } from '../../../core/src/state/refs.js'
import type { KeyValues } from '../../../core/src/values/stored.js'
import { readBatch, select } from './loading.js'
import { countOption, type LooseOptions, queryFrom, STREAM_OPTIONS } from './options.js'
import type { Unit } from './unit.js'

const BATCH_SIZE = 1000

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
  const held = await unit.turns.take(() =>
    unit.state.objects.values().flatMap((object) => (object.state === 'stub' ? [] : [refOf(object)])),
  )
  let after: KeyValues | undefined
  do {
    const objects = await unit.turns.take(async () => {
      const batch = await select(unit, { ...query, after })
      after = batch.rows.length < query.limit ? undefined : keyIn(batch.rows.at(-1)!, entity.key)
      return readBatch(unit, entity, batch, shape)
    })
    if (objects.length > 0) yield objects
    await unit.turns.take(async () => {
      await unit.flush(false)
      const keep = held.filter((ref) => lookUpRef(unit.state, ref) !== undefined)
      await unit.dispatch({ type: 'varve/prune', payload: { keep } })
    })
  } while (after !== undefined)
}
