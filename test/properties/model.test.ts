import fc from 'fast-check'
import { createTables } from 'varve/kysely'
import { describe, expect, test } from 'vitest'
import { availableEngines, serverUrlOf } from '../support/database.js'
import { emptyDatabase } from '../support/engines.js'
import { expectBothSidesToAgree, portrait } from './laws.js'
import { layouts, schemaOf } from './layout.js'
import { moves, Run, seedMoves } from './run.js'
import { PROPERTY_TIMEOUT, propertySettings } from './settings.js'

const QUICK_RUNS = { postgres: 60, sqlite: 150, mysql: 15, pglite: 0 }

describe.each(availableEngines().filter((engine) => engine !== 'pglite'))(
  'random schemas and moves on %s',
  (engine) => {
    test(
      'the rows are those of the model, whatever was loaded, and no move changes an earlier session',
      { timeout: PROPERTY_TIMEOUT },
      async () => {
        const property = fc.asyncProperty(
          layouts,
          seedMoves,
          moves,
          fc.boolean(),
          async (layout, seed, played, expireOnCommit) => {
            const schema = schemaOf(layout)
            const { kysely } = await emptyDatabase(engine, { serverUrl: serverUrlOf(engine) })
            try {
              await createTables(kysely, schema)
              for (const loading of ['lazy', 'eager'] as const) {
                const run = new Run(layout, schema, kysely)
                try {
                  await run.clear()
                  for (const move of seed) await run.play(move, 'lazy')
                  await run.write('commit')
                  await run.close()
                  run.reopen(expireOnCommit)
                  const earlier = []
                  for (const move of played) {
                    await run.play(move, loading)
                    expectBothSidesToAgree(run.session, layout)
                    earlier.push([run.session, portrait(run.session, layout)])
                  }
                  await run.write('commit')
                  for (const [session, seen] of earlier) expect(portrait(session, layout)).toEqual(seen)
                } finally {
                  await run.close()
                }
              }
            } finally {
              await kysely.destroy()
            }
          },
        )
        await fc.assert(property, propertySettings(QUICK_RUNS[engine]))
      },
    )
  },
)
