// Stands before a server on loopback, counts the round trips of its clients, and can put them far away.
import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

const LOOPBACK = '127.0.0.1'
const COMMAND_COMPLETE = 0x43

export interface CountingProxy {
  /** The same database, through the proxy. */
  readonly url: string
  /** How often so far a client has sent something after hearing from the server. Opening a connection counts too. */
  readonly trips: number
  /** How many statements the server has completed. */
  readonly statements: number
  /** Added to each round trip. */
  delayMs: number
  /** The round trips that the work took. */
  during(work: () => Promise<unknown>): Promise<number>
  stop(): Promise<void>
}

/** Timers are exact only to a millisecond, so the last one is spent in turns of the event loop. */
function at(time: number, action: () => void): void {
  const left = time - performance.now()
  if (left <= 0) action()
  else if (left > 2) setTimeout(at, left - 1.5, time, action)
  else setImmediate(at, time, action)
}

/** Finds PostgreSQL's CommandComplete messages in what a server sends, wherever it is cut into chunks. */
function onCompletion(action: () => void): (bytes: Buffer) => void {
  let header: number[] = []
  let toSkip = 0
  return (bytes) => {
    let place = toSkip
    while (place < bytes.length) {
      if (header.push(bytes[place++]!) < 5) continue
      if (header[0] === COMMAND_COMPLETE) action()
      place += header.slice(1).reduce((length, byte) => length * 256 + byte) - 4
      header = []
    }
    toSkip = place - bytes.length
  }
}

export async function startCountingProxy(databaseUrl: string, delayMs = 0): Promise<CountingProxy> {
  const url = new URL(databaseUrl)
  const port = Number(url.port)
  const sockets = new Set<Socket>()
  const counter = {
    trips: 0,
    statements: 0,
    delayMs,
    async during(work: () => Promise<unknown>): Promise<number> {
      const before = counter.trips
      await work()
      return counter.trips - before
    },
    async stop(): Promise<void> {
      for (const socket of sockets) socket.destroy()
      await once(proxy.close(), 'close')
    },
  }
  const proxy = createServer({ noDelay: true }, (client) => {
    const server = connect({ port, host: LOOPBACK, noDelay: true })
    const answers: Buffer[] = []
    let isWaiting = false
    const passOn = (): void => {
      isWaiting = false
      client.write(answers.shift()!)
    }
    client.on('data', (bytes) => {
      if (!isWaiting) counter.trips++
      isWaiting = true
      server.write(bytes)
    })
    server.on('data', (bytes) => {
      answers.push(bytes)
      at(performance.now() + counter.delayMs, passOn)
    })
    server.on(
      'data',
      onCompletion(() => counter.statements++),
    )
    client.on('close', () => server.destroy())
    server.on('close', () => client.end(Buffer.concat(answers)))
    for (const socket of [client, server])
      sockets.add(socket.on('error', () => undefined).on('close', () => sockets.delete(socket)))
  })
  await once(proxy.listen(0, LOOPBACK), 'listening')
  url.port = String((proxy.address() as AddressInfo).port)
  return Object.assign(counter, { url: url.href })
}
