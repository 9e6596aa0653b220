// Some rows pass a check at the end of a statement only together, as two lines that must balance do. The catalog shows
// that there is such a check, and only trying shows whether the rows need it.
import { VarveError } from 'varve'
import type { Verb } from '../../sql/batching.js'
import type { Job, Run, Statement } from '../../sql/dialect.js'
import { runJob } from '../../sql/jobs.js'
import { type Facts, TRIGGER_FUNCTIONS } from './catalog.js'

const command = (verb: string): Statement => ({ sql: `${verb} varve_rows`, parameters: [] })

/** The SQLSTATEs of foreign keys, unique constraints and exclusion constraints. */
const CONSTRAINT = /^23(?:503|505|P01)$/
/** Any but those about the connection, the transaction, locks and the server. */
const ABOUT_ROWS = /^(?!08|25|40|5|XX)[0-9A-Z]{5}$/

/** Writes row by row, and if a check at the end of a statement refuses that, undoes it and writes the rows together. */
export function orTogether(verb: Verb, facts: Facts, rowByRow: Job, together: () => Job): Job {
  if (!facts.checkedAtEnd.includes(verb)) return rowByRow
  return {
    statements: [command('savepoint')],
    async finish(_, run) {
      const values = await runJob(rowByRow, run).catch(async (first: unknown) => {
        if (!isRefusal(first)) throw first
        await run(command('rollback to savepoint'))
        if (!(await cameAtEnd(first, verb, run))) throw first
        try {
          return await runJob(together(), run)
        } catch (second) {
          throw isRefusal(second) ? first : second
        }
      })
      await run(command('release savepoint'))
      return values
    },
  }
}

function fieldOf({ cause }: VarveError, name: 'code' | 'where'): string {
  return String((cause as Record<string, unknown> | undefined)?.[name])
}

function isRefusal(error: unknown): error is VarveError {
  if (!(error instanceof VarveError) || error.code === 'connection-lost') return false
  return error.code === 'stale-data' || ABOUT_ROWS.test(fieldOf(error, 'code'))
}

/** What a policy or a BEFORE trigger refuses stays refused: in a batch it would only have seen less. */
async function cameAtEnd(error: VarveError, verb: Verb, run: Run): Promise<boolean> {
  // An AFTER trigger may have changed a later row. A change by anyone else fails the batch too.
  if (error.code === 'stale-data') return verb !== 'insert'
  const { rows } = await run({ sql: TRIGGER_FUNCTIONS, parameters: [fieldOf(error, 'where')] })
  return rows.length > 0 ? rows.every(({ c0 }) => c0 === 'after') : CONSTRAINT.test(fieldOf(error, 'code'))
}
