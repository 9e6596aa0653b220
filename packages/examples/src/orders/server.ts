import { createServer, type IncomingMessage, type Server } from 'node:http'
import type { Database } from 'varve/kysely'
import { readJson, Refusal, type Reply, replyTo } from './http.js'
import { createOrder, deleteOrder, getOrder, updateOrder } from './service.js'

/** The HTTP API, not yet listening. */
export function createOrderServer(db: Database): Server {
  return createServer((request, response) => {
    void route(db, request)
      .catch(replyTo)
      .then(({ status, headers, body }) => {
        if (body === undefined) response.writeHead(status, headers).end()
        else
          response
            .writeHead(status, { ...headers, 'content-type': 'application/json' })
            .end(JSON.stringify(body))
      })
  })
}

async function route(db: Database, request: IncomingMessage): Promise<Reply> {
  const [path = '', query] = (request.url ?? '').split('?')
  if (path === '/orders') {
    if (request.method !== 'POST') throw wrongMethod('POST')
    const order = await createOrder(db, await readJson(request))
    return { status: 201, headers: { location: `/orders/${order.id}` }, body: order }
  }

  const id = Number(found(/^\/orders\/(\d{1,9})$/.exec(path))[1])
  switch (request.method) {
    case 'GET':
      return { status: 200, body: found(await getOrder(db, id)) }
    case 'PUT': {
      const body = await readJson(request)
      requireVersion(body instanceof Object && 'version' in body ? body.version : undefined)
      return { status: 200, body: found(await updateOrder(db, id, body)) }
    }
    case 'DELETE': {
      const version = new URLSearchParams(query).get('version')
      requireVersion(version)
      found(await deleteOrder(db, id, version))
      return { status: 204 }
    }
    default:
      throw wrongMethod('GET, PUT, DELETE')
  }
}

/** A strict merge would refuse it too, but HTTP has a status of its own for this. */
function requireVersion(version: unknown): void {
  if (version === undefined || version === null)
    throw new Refusal(428, 'version-required', 'Send the version of the order that you read.')
}

function found<T>(value: T | false | null | undefined): T {
  if (!value) throw new Refusal(404, 'no-such-order', 'There is no order at this address.')
  return value
}

function wrongMethod(allow: string): Refusal {
  return new Refusal(405, 'wrong-method', `Use ${allow}.`, { allow })
}
