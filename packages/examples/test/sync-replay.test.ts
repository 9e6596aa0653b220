import { createSession } from 'varve'
import { fixtureDatabase } from 'varve/testing'
import { expect, it } from 'vitest'
import { editSample, readSample } from '../src/sync/demo.js'
import { schema } from '../src/sync/schema.js'
import { matchDocument } from '../src/sync/sync.js'

it("replays the first release's recording of the sample and its edited copy", async (context) => {
  const db = await fixtureDatabase(context, new URL('fixtures/sync-sample.json', import.meta.url), {
    schema,
    mode: 'replay',
    database: () => expect.unreachable(),
  })
  const sample = await readSample()
  for (const document of [sample, editSample(sample)]) {
    const tracks = await db.transaction(createSession(schema, { autoflush: false }), async (store) => {
      await matchDocument(store, document)
      return (await store.flush()).readAll('Track')
    })
    expect(tracks).toHaveLength(document.Track.length)
  }
})
