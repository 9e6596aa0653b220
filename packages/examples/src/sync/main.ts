// Makes a database match a JSON document. Varve's part is in schema.ts and sync.ts.
import { messageOf } from './failure.js'
import { parseOptions, USAGE, UsageFailure } from './options.js'
import { run } from './run.js'

try {
  const options = parseOptions(process.argv.slice(2))
  if (options.help) console.log(USAGE)
  else await run(options)
} catch (error) {
  console.error(messageOf(error))
  process.exitCode = error instanceof UsageFailure ? 2 : 1
}
