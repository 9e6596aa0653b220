import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'
import { onTestFinished } from 'vitest'
import { LOOPBACK } from '../../../../test/support/host.js'

export interface CuttingProxy {
  /** The same database, through the proxy. */
  readonly url: string
  /** Cuts the connection that next sends COMMIT: in place of passing that on, or of passing on the answer. */
  cutAtCommit(when: 'before' | 'after'): void
}

/** Stands before a test's PostgreSQL database until that test ends. */
export async function startProxy(databaseUrl: string): Promise<CuttingProxy> {
  const url = new URL(databaseUrl)
  const port = Number(url.port)
  const sockets = new Set<Socket>()
  let cut: 'before' | 'after' | undefined
  const proxy = createServer({ noDelay: true }, (client) => {
    const server = connect({ port, host: LOOPBACK, noDelay: true })
    const sever = () => [client, server].forEach((socket) => socket.destroy())
    for (const socket of [client, server]) sockets.add(socket.on('error', sever).on('close', sever))
    let dropsAnswer = false
    server.on('data', (bytes) => (dropsAnswer ? sever() : client.write(bytes)))
    client.on('data', (bytes) => {
      const when = bytes.includes('commit\0') ? cut : undefined
      if (when !== undefined) cut = undefined
      if (when === 'before') return sever()
      dropsAnswer ||= when === 'after'
      server.write(bytes)
    })
  })
  await once(proxy.listen(0, LOOPBACK), 'listening')
  onTestFinished(() => {
    proxy.close()
    for (const socket of sockets) socket.destroy()
  })
  url.port = String((proxy.address() as AddressInfo).port)
  return { url: url.href, cutAtCommit: (when) => void (cut = when) }
}
