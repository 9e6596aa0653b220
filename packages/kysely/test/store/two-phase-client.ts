// A client that commits on two servers, and is killed just after the nth statement of a step.
import { type Interceptor, kyselyOn } from './intercept.js'
import { bank, stepOf, transfer } from './bank.js'

const [mainUrl, otherUrl, step, nth] = process.argv.slice(2)

let matches = 0
let previous: Promise<unknown> = Promise.resolve()
// One statement at a time over both servers, so that nothing after the chosen one is under way.
const dieAfter: Interceptor = (text, run) =>
  (previous = Promise.allSettled([previous]).then(async () => {
    const result = await run()
    if (stepOf(text) === step && ++matches === Number(nth)) process.kill(process.pid, 'SIGKILL')
    return result
  }))

const [main, other] = [kyselyOn(mainUrl!, dieAfter), kyselyOn(otherUrl!, dieAfter)]
await bank(main, other).commit(transfer('a'))
await Promise.all([main.destroy(), other.destroy()])
