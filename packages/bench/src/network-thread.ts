// The thread of network.ts. It sends the proxy's URL, and then answers each new delay with the traffic since the last.
import { parentPort, workerData } from 'node:worker_threads'
import { startCountingProxy } from '../../../test/support/counting-proxy.ts'

const proxy = await startCountingProxy(workerData as string)
let before = { trips: 0, statements: 0 }

parentPort!.on('message', (delayMs: number) => {
  const { trips, statements } = proxy
  parentPort!.postMessage({ trips: trips - before.trips, statements: statements - before.statements })
  before = { trips, statements }
  proxy.delayMs = delayMs
})
parentPort!.postMessage(proxy.url)
