// Run as a child process with a small heap: edits every review, in one transaction. Prints what it took.
import { connect } from 'varve/kysely'
import { actions, openKysely, schema } from '../schema.ts'

const kysely = openKysely(process.argv[2]!)
const start = performance.now()
let peakHeapBytes = 0
await connect(kysely).transaction(schema, async (store) => {
  for await (const reviews of store.stream('Review')) {
    await store.dispatch(
      actions.batch(reviews.map((review) => actions.update(review, { rating: review.rating + 1 }))),
    )
    peakHeapBytes = Math.max(peakHeapBytes, process.memoryUsage().heapUsed)
  }
})
console.log(JSON.stringify({ ms: performance.now() - start, peakHeapBytes }))
await kysely.destroy()
