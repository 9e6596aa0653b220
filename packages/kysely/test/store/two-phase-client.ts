// A client that commits on two servers, and is killed just after the nth statement that matches a pattern.
import { type Interceptor, kyselyOn } from './intercept.js'
import { bank, transfer } from './bank.js'

const [mainUrl, otherUrl, pattern, nth] = process.argv.slice(2)

let matches = 0
let previous: Promise<unknown> = Promise.resolve()
// One statement at a time over both servers, so that nothing after the chosen one is under way.
const dieAfter: Interceptor = (text, run) =>
  (previous = previous.then(async () => {
    const result = await run()
    if (new RegExp(pattern!).test(text) && ++matches === Number(nth)) process.kill(process.pid, 'SIGKILL')
    return result
  }))

const [main, other] = [kyselyOn(mainUrl!, dieAfter), kyselyOn(otherUrl!, dieAfter)]
await bank(main, other).commit(transfer('a'))
await Promise.all([main.destroy(), other.destroy()])
