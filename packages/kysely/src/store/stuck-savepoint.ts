// Calls from outside a savepoint wait for it. If its work awaits one of those, nothing would ever move again.
import { VarveError } from 'varve'
import type { Dispatcher } from './dispatcher.js'

/** Nothing tells such work from work that awaits a slow server, so it gets this long. */
const PATIENCE_SECONDS = 10

/** Call as the work starts to hold the turn. It fails once that has kept others waiting, and made no use of the store. */
export function unlessStuck<T>(dispatcher: Dispatcher, work: () => Promise<T>): Promise<T> {
  const holdsUpOthers = dispatcher.turns.watchHold()
  let timer: ReturnType<typeof setInterval> | undefined
  return new Promise<T>((resolve, reject) => {
    let [seconds, seen] = [0, dispatcher.session]
    timer = setInterval(() => {
      seconds = holdsUpOthers() && dispatcher.session === seen ? seconds + 1 : 0
      seen = dispatcher.session
      if (seconds < PATIENCE_SECONDS) return
      const message = `A savepoint has kept other calls of its store waiting for ${PATIENCE_SECONDS} seconds, and made none itself. If its work awaits one of those, such as a shared loader's, await that before the savepoint, or pass nested: 'join'.`
      reject(new VarveError('lock-unavailable', message))
    }, 1000)
    work().then(resolve, reject)
  }).finally(() => clearInterval(timer))
}
