// One run of the command: read the document, open the database, sync, report.
import { createSession, explain, type Plan } from 'varve'
import { connect, type Database } from 'varve/kysely'
import { openFixture } from 'varve/testing'
import { openKysely } from './database.js'
import { EDITS, editSample, readSample } from './demo.js'
import { checkDocument, type Document } from './document.js'
import { Failure } from './failure.js'
import { readJson } from './json.js'
import type { Options } from './options.js'
import { schema } from './schema.js'
import { matchDocument } from './sync.js'
import { createMissingTables } from './tables.js'

/** Does what the options say in one transaction, the creation of tables included. */
export async function run({ file, database, dryRun, record }: Options): Promise<void> {
  const document = file === undefined ? await readSample() : checkDocument(await readJson(file))
  let statements = 0
  const kysely = await openKysely(database, () => void statements++)
  console.log(
    `Syncing ${file ?? 'the sample'} into ${database === undefined ? 'PGlite, in memory' : 'PostgreSQL'}.`,
  )
  try {
    await kysely
      .transaction()
      .setIsolationLevel('repeatable read')
      .execute(async (transaction) => {
        const created = await createMissingTables(transaction)
        if (created.length > 0) console.log(`Tables to create: ${created.join(', ')}.`)
        await recorded(record, connect(transaction, { strict: true }), (db) =>
          file === undefined ? demo(db, document, dryRun) : sync(db, document, dryRun, printPlan),
        )
        if (dryRun) throw ROLL_BACK
      })
  } catch (error) {
    if (error !== ROLL_BACK) throw error
  } finally {
    await kysely.destroy()
  }
  console.log(`\n${dryRun ? 'Dry run: nothing was changed' : 'Committed'}. ${statements} statements in all.`)
}

const ROLL_BACK = Symbol('roll back')

/** The fixture is written before the commit, so a file that cannot be written leaves the database as it was. */
async function recorded(
  file: string | undefined,
  db: Database,
  work: (db: Database) => Promise<void>,
): Promise<void> {
  if (file === undefined) return work(db)
  const fixture = await openFixture(file, { schema, database: () => db, mode: 'record' })
  await work(fixture.db)
  await fixture.close()
  console.log(`\nRecorded in ${file}.`)
}

/** `review` sees the plan before any of it is written, and may throw to stop it. */
function sync(
  db: Database,
  document: Document,
  dryRun: boolean,
  review: (plan: Plan) => void,
): Promise<void> {
  // With autoflush off, no query writes a part of the plan early.
  return db.transaction(createSession(schema, { autoflush: false }), async (store) => {
    await matchDocument(store, document)
    review(await store.plan())
    if (dryRun) await store.rollback()
  })
}

async function demo(db: Database, sample: Document, dryRun: boolean): Promise<void> {
  await sync(db, sample, dryRun, (plan) => {
    if (plan.steps.some(({ kind }) => kind !== 'insert' && kind !== 'link'))
      throw new Failure(
        'The sample would replace rows that this database holds. Give a FILE, or an empty database.',
      )
    printPlan(plan)
  })
  if (dryRun) return
  console.log(`\n${EDITS}`)
  await sync(db, editSample(sample), false, printPlan)
}

const MOST_ROWS_LISTED = 20

/** A small plan row by row, with the reasons. A large one step by step. */
function printPlan(plan: Plan): void {
  const rows = plan.steps.reduce((sum, step) => sum + ('rows' in step ? step.rows.length : 0), 0)
  console.log(`\n${explain(plan, { rows: rows > MOST_ROWS_LISTED ? 0 : rows, values: true })}`)
}
