import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import pg from 'pg'
import { afterAll, beforeAll, describe, expect, inject, it } from 'vitest'
import { createPostgresDatabase } from '../../../test/support/postgres.js'
import { BODY_LIMIT } from '../src/orders/http.js'

const MAIN = ['--import', 'tsx', fileURLToPath(new URL('../src/orders/main.ts', import.meta.url))]
const ink = { sku: 'ink', quantity: 3, unitPrice: '0.10' }
const pen = { sku: 'pen', quantity: 1, unitPrice: 19.99 }

/** Runs the program itself, on a free port. */
async function startService(...args: string[]) {
  const child = spawn(process.execPath, [...MAIN, '--port', '0', ...args])
  const exit = once(child, 'exit')
  let log = ''
  child.stderr.on('data', (chunk) => (log += chunk))
  const [line] = await Promise.race([
    once(createInterface(child.stdout), 'line'),
    exit.then(() => Promise.reject(new Error(`The service did not start: ${log}`))),
  ])
  const origin = line.replace('Listening on ', '')

  async function send(
    method: string,
    path: string,
    body?: string | Uint8Array<ArrayBuffer>,
    type = 'application/json',
  ) {
    const response = await fetch(origin + path, {
      method,
      body: body ?? null,
      headers: { 'content-type': type },
    })
    const text = await response.text()
    return { status: response.status, headers: response.headers, body: text ? JSON.parse(text) : undefined }
  }
  return {
    send,
    call: (method: string, path: string, body?: unknown) => send(method, path, JSON.stringify(body)),
    async stop() {
      child.kill('SIGTERM')
      return (await exit)[0]
    },
  }
}

describe('the order service on a PostgreSQL server', () => {
  let service: Awaited<ReturnType<typeof startService>>
  let client: pg.Client
  beforeAll(async () => {
    const url = await createPostgresDatabase(inject('postgresUrl'))
    service = await startService('--database', url)
    client = new pg.Client(url)
    await client.connect()
  })
  afterAll(async () => {
    await client.end()
    await service.stop()
  })

  const rows = async (sql: string, ...values: unknown[]) => (await client.query(sql, values)).rows
  const outbox = () => rows('select topic, changes from outbox order by id')
  const everything = async () => [
    await rows('select * from orders order by id'),
    await rows('select * from order_lines order by id'),
    await outbox(),
  ]
  async function newOrder() {
    const { body } = await service.call('POST', '/orders', { customer: 'Ada', lines: [ink, pen] })
    return { order: body, path: `/orders/${body.id}` }
  }

  it('creates an order with an exact total, and says where it is', async () => {
    const { status, headers, body } = await service.call('POST', '/orders', {
      customer: 'Ada',
      lines: [ink, pen],
    })
    expect(status).toBe(201)
    expect(body).toMatchObject({ total: '20.29', version: 1, lines: [ink, { ...pen, unitPrice: '19.99' }] })
    expect((await service.call('GET', headers.get('location')!)).body).toEqual(body)
    expect((await outbox()).at(-1)).toMatchObject({
      topic: 'order.created',
      changes: { rows: { length: 3 } },
    })
  })

  it('changes, adds and removes lines in one PUT, and puts just that in the outbox', async () => {
    const { order, path } = await newOrder()
    const nib = { sku: 'nib', quantity: 2, unitPrice: '0.35' }
    const { body } = await service.call('PUT', path, {
      version: 1,
      lines: [{ id: order.lines[0].id, quantity: 1 }, nib],
    })

    expect(body).toMatchObject({
      customer: 'Ada',
      total: '0.80',
      version: 2,
      lines: [{ ...ink, quantity: 1 }, nib],
    })
    expect((await service.call('GET', path)).body).toEqual(body)
    expect((await outbox()).at(-1)).toMatchObject({
      topic: 'order.updated',
      changes: {
        rows: [
          { entity: 'Order', before: { total: '20.29' }, after: { total: '0.80', version: 2 } },
          { entity: 'Line', before: { quantity: 3 }, after: { quantity: 1 } },
          { entity: 'Line', before: { sku: 'pen' }, after: null },
          { entity: 'Line', before: null, after: { id: body.lines[1].id } },
        ],
      },
    })
  })

  it('answers 409 after a change to a line that left the total as it was', async () => {
    const { order, path } = await newOrder()
    const rename = (sku: string) =>
      service.call('PUT', path, {
        version: 1,
        lines: [{ id: order.lines[0].id, sku }, { id: order.lines[1].id }],
      })
    expect((await rename('red ink')).body).toMatchObject({ total: order.total, version: 2 })
    expect(await rename('blue ink')).toMatchObject({ status: 409, body: { code: 'stale-data' } })
  })

  it('lets one of several PUTs at once win', async () => {
    const { order, path } = await newOrder()
    const replies = await Promise.all(
      [4, 5, 6, 7].map((quantity, index) =>
        service.call('PUT', path, { version: 1, lines: [{ id: order.lines[index % 2].id, quantity }] }),
      ),
    )
    expect(replies.map(({ status }) => status).sort()).toEqual([200, 409, 409, 409])
    expect((await service.call('GET', path)).body).toEqual(replies.find(({ status }) => status === 200)?.body)
  })

  it('writes nothing for a PUT that changes nothing', async () => {
    const { order, path } = await newOrder()
    const before = await everything()
    expect((await service.call('PUT', path, { version: 1, customer: 'Ada' })).body).toEqual(order)
    expect(await everything()).toEqual(before)
  })

  it('deletes an order with its lines, only at its current version', async () => {
    const { order, path } = await newOrder()
    expect((await service.call('DELETE', path)).status).toBe(428)
    expect((await service.call('DELETE', `${path}?version=`)).status).toBe(422)
    expect((await service.call('DELETE', `${path}?version=2`)).status).toBe(409)
    expect((await service.call('DELETE', `${path}?version=1`)).status).toBe(204)
    expect((await service.call('DELETE', `${path}?version=1`)).status).toBe(404)
    expect(await rows('select * from order_lines where order_id = $1', order.id)).toEqual([])
    expect((await outbox()).at(-1)).toMatchObject({
      topic: 'order.deleted',
      changes: { rows: [{ after: null }, { after: null }, { after: null }] },
    })
  })

  it.each([
    [428, 'version-required', { version: undefined, customer: 'Bob' }],
    [428, 'version-required', { version: null, customer: 'Bob' }],
    [422, 'not-allowed', { total: '0.01' }],
    [422, 'unknown-attribute', { custmer: 'Bob' }],
    [422, 'invalid-value', { lines: [{ ...ink, unitPrice: '0.105' }] }],
    [422, 'invalid-value', { lines: [{ ...ink, unitPrice: '9999999999.99' }] }],
    [422, 'missing-value', { lines: [{ sku: 'ink' }] }],
    [422, 'not-found', { lines: [{ id: 999_999 }] }],
    [422, 'broken-rule', { customer: 'Bob', lines: [] }],
    [413, 'limit-exceeded', { lines: Array(500).fill(ink) }],
    [413, 'too-large', { customer: 'x'.repeat(BODY_LIMIT) }],
  ])('answers %i %s, and writes nothing (%#)', async (status, code, edit) => {
    const { path } = await newOrder()
    const before = await everything()
    expect(await service.call('PUT', path, { version: 1, ...edit })).toMatchObject({ status, body: { code } })
    expect(await everything()).toEqual(before)
  })

  it('keeps a body from reaching another order or its lines', async () => {
    const [{ order: other }, { path }] = [await newOrder(), await newOrder()]
    const lines = [{ ...ink, id: other.lines[0].id }]
    const before = await everything()
    const replies = [
      await service.call('POST', '/orders', { id: other.id, customer: 'Bob', lines: [ink] }),
      await service.call('POST', '/orders', { customer: 'Bob', lines }),
      await service.call('PUT', path, { id: other.id, version: 1, customer: 'Bob' }),
      await service.call('PUT', path, { version: 1, lines }),
    ]
    expect(replies.map(({ status }) => status)).toEqual([422, 422, 422, 422])
    expect(await everything()).toEqual(before)
  })

  it('refuses a request that is malformed', async () => {
    expect((await service.send('POST', '/orders', '{"customer":')).status).toBe(400)
    expect((await service.send('POST', '/orders', Uint8Array.of(0x22, 0xff, 0x22))).status).toBe(400)
    expect((await service.send('POST', '/orders', '{}', 'text/plain')).status).toBe(415)
    expect((await service.call('POST', '/orders', null)).status).toBe(422)
    expect((await service.call('PUT', '/orders/999999', { version: 1 })).status).toBe(404)
    expect((await service.call('GET', '/orders/99999999999')).status).toBe(404)
    expect((await service.call('PATCH', '/orders/1')).headers.get('allow')).toBe('GET, PUT, DELETE')
  })

  it('rolls the order back if its outbox row fails, and hides the cause', async ({ onTestFinished }) => {
    const { path } = await newOrder()
    const before = await everything()
    await rows('alter table outbox add constraint closed check (false) not valid')
    onTestFinished(async () => void (await rows('alter table outbox drop constraint closed')))

    const { status, body } = await service.call('PUT', path, { version: 1, customer: 'Bob' })
    expect([status, body]).toEqual([
      500,
      { code: 'server-error', message: 'The request failed on the server.' },
    ])
    expect(await everything()).toEqual(before)
  })
})

describe('the command', () => {
  it('serves from PGlite by default, and stops cleanly at a signal', async ({ onTestFinished }) => {
    const service = await startService()
    onTestFinished(async () => void (await service.stop()))
    await service.call('POST', '/orders', { customer: 'Ada', lines: [ink] })
    expect((await service.call('GET', '/orders/1')).body).toMatchObject({ customer: 'Ada', total: '0.30' })
    expect(await service.stop()).toBe(0)
  })

  it('refuses a database that is not a URL', () => {
    const { status, stderr } = spawnSync(process.execPath, [...MAIN, '--database', 'shop'], {
      encoding: 'utf8',
    })
    expect(status).toBe(1)
    expect(stderr).toContain('--database takes a postgres:// URL.')
  })
})
