// A MariaDB Galera cluster from the system's packages. Clients, group communication and both kinds of state transfer
// listen on loopback alone.
import { randomUUID } from 'node:crypto'
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { findProgram, freePort, LOOPBACK } from './host.js'
import { grantText, optionsIn, runOnMariaDb, urlOf } from './mariadb.js'
import { createSandbox } from './sandbox.js'

export interface GaleraNode {
  /** The `mysql` database, as a user with every privilege. */
  readonly url: string
  /** Stops at once, without telling the others. */
  crash(): Promise<void>
  /** Returns once it has copied the state of another node, and has caught up. */
  rejoin(): Promise<void>
}

export interface GaleraCluster {
  readonly nodes: readonly GaleraNode[]
  /** Stops the nodes and removes their data. */
  stop(): Promise<void>
}

const PROVIDER = '/usr/lib/galera/libgalera_smm.so'

async function portsOf(size: number): Promise<Record<'client' | 'group' | 'ist' | 'sst', number>[]> {
  const ports = new Set<number>()
  while (ports.size < 4 * size) ports.add(await freePort())
  const free = [...ports]
  return Array.from({ length: size }, () => ({
    client: free.pop()!,
    group: free.pop()!,
    ist: free.pop()!,
    sst: free.pop()!,
  }))
}

async function checkSynced(url: string): Promise<void> {
  const [status] = await runOnMariaDb(url, `show status like 'wsrep_local_state_comment'`)
  if (status?.['Value'] !== 'Synced') throw new Error(`The node is ${String(status?.['Value'])}.`)
}

export async function startGalera(size: number): Promise<GaleraCluster> {
  const [server, installer] = [findProgram('mariadbd'), findProgram('mariadb-install-db')]
  if (!server || !installer || !existsSync(PROVIDER) || !findProgram('rsync'))
    throw new Error("Galera needs Debian's packages mariadb-server, galera-4 and rsync.")

  const ports = await portsOf(size)
  const password = randomUUID()
  const sandboxes = ports.map(() => createSandbox('galera', 'SIGKILL'))
  const stop = async (): Promise<void> => void (await Promise.all(sandboxes.map((each) => each.dispose())))
  const nodes = ports.map(({ client, group, ist, sst }, at) => {
    const sandbox = sandboxes[at]!
    const url = urlOf(client, password)
    const provider = [
      `gmcast.listen_addr=tcp://${LOOPBACK}:${group}`,
      `ist.recv_addr=${LOOPBACK}:${ist}`,
      `ist.recv_bind=${LOOPBACK}:${ist}`,
      'gcache.size=16M',
    ]
    const flags = [
      ...optionsIn(sandbox.dir),
      `--bind-address=${LOOPBACK}`,
      `--port=${client}`,
      `--socket=${join(sandbox.dir, 'socket')}`,
      '--binlog-format=row',
      '--wsrep-on=ON',
      `--wsrep-provider=${PROVIDER}`,
      `--wsrep-provider-options=${provider.join(';')}`,
      `--wsrep-cluster-name=${password.slice(0, 8)}`,
      `--wsrep-cluster-address=gcomm://${ports.map((each) => `${LOOPBACK}:${each.group}`).join()}`,
      `--wsrep-node-name=node${at}`,
      `--wsrep-node-address=${LOOPBACK}:${group}`,
      `--wsrep-sst-receive-address=${LOOPBACK}:${sst}`,
      '--wsrep-sst-method=rsync',
    ]
    const serve = (...more: string[]): Promise<void> =>
      sandbox.serve(server, [...flags, ...more], () => checkSynced(url))
    return { url, sandbox, serve, crash: () => sandbox.halt('SIGKILL'), rejoin: () => serve() }
  })

  try {
    const [first, ...others] = nodes
    const { sandbox } = first!
    await sandbox.run(installer, [...optionsIn(sandbox.dir), '--skip-test-db'])
    await first!.serve('--wsrep-new-cluster', `--init-file=${sandbox.write('init.sql', grantText(password))}`)
    for (const node of others) {
      await node.sandbox.run('mkdir', ['data'])
      await node.rejoin()
    }
    return { nodes, stop }
  } catch (error) {
    await stop()
    throw error
  }
}
