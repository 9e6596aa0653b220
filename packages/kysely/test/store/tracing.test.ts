import * as openTelemetry from '@opentelemetry/api'
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks'
import {
  BasicTracerProvider,
  InMemorySpanExporter,
  type ReadableSpan,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-base'
import { sql } from 'kysely'
import { VarveError } from 'varve'
import { connect, type Database } from 'varve/kysely'
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest'
import { codeOf } from '../../../../test/support/refusals.js'
import { empty, library, schema } from './library.js'

const exporter = new InMemorySpanExporter()
let isProcessorBroken = false
function breakIfAsked(): void {
  if (isProcessorBroken) throw new Error('The processor is broken')
}

beforeAll(() => {
  const done = async () => undefined
  const fragile = { onStart: breakIfAsked, onEnd: breakIfAsked, forceFlush: done, shutdown: done }
  const spanProcessors = [new SimpleSpanProcessor(exporter), fragile]
  openTelemetry.trace.setGlobalTracerProvider(new BasicTracerProvider({ spanProcessors }))
  openTelemetry.context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable())
})
afterAll(() => {
  openTelemetry.trace.disable()
  openTelemetry.context.disable()
})
beforeEach(() => {
  exporter.reset()
  isProcessorBroken = false
})

const inSpan = <T>(name: string, work: () => Promise<T>) =>
  openTelemetry.trace.getTracer('app').startActiveSpan(name, (span) => work().finally(() => span.end()))

/** A line for each span that has ended, below its parent. */
function outline(parent?: ReadableSpan, indent = ''): string[] {
  return exporter
    .getFinishedSpans()
    .filter((span) => span.parentSpanContext?.spanId === parent?.spanContext().spanId)
    .flatMap((span) => {
      const { name, attributes, status } = span
      const error = status.code === openTelemetry.SpanStatusCode.ERROR ? `!${attributes['error.type']}` : ''
      const words = [name, attributes['varve.entities'], attributes['varve.rows'], error]
      const line = indent + words.filter((word) => word !== undefined && word !== '').join(' ')
      return [line, ...outline(span, `${indent}  `)]
    })
}

async function traced(options: Parameters<typeof library>[0] = { engine: 'sqlite' }) {
  const database = await library(options)
  return { ...database, plain: database.db, db: connect(database.kysely, { openTelemetry }) as Database }
}

describe.each([{ dialect: 'kysely' }, { dialect: 'varve' }, { engine: 'sqlite' }] as const)('on %o', (on) => {
  test('a transaction, its loads and its flush steps are spans, among those of the application', async () => {
    const { db } = await traced(on)
    await inSpan('request', () =>
      db.transaction(schema, async (store) => {
        const ada = await store.getOrThrow('Author', 1, { include: { books: true } })
        await inSpan('pricing', async () => store.update(ada, { penName: 'A' }))
        await store.add('Author', { name: 'Di', books: [{ title: 'One' }, { title: 'Two' }] })
        await store.execute((own) => inSpan('report', () => sql`select 1`.execute(own)))
      }),
    )
    const lines = outline()
    expect(lines.slice(6, 9).sort()).toEqual([
      '      varve.insert Author 1',
      '      varve.insert Book 2',
      '      varve.update Author 1',
    ])
    expect(lines.toSpliced(6, 3)).toEqual([
      'request',
      '  varve.transaction',
      '    varve.load Author 1',
      '    varve.load Book 2',
      '    pricing',
      '    varve.flush Author,Book 4',
      '    varve.execute',
      '      report',
      '    varve.commit',
    ])
  })

  test('the step that fails has the code of its error, and no span holds a value', async () => {
    const { db, query } = await traced(on)
    await query(`insert into tag values ('secret')`)
    const insert = db.transaction(schema, (store) =>
      store.add('Tag', { name: 'secret' }).then(() => store.add('Audit', { text: 'secret' })),
    )
    expect(await codeOf(insert)).toBe('unique-violation')
    expect(outline().filter((line) => line.includes('!'))).toEqual([
      'varve.transaction !unique-violation',
      expect.stringMatching(/^ {2}varve.flush .* 2 !unique-violation$/),
      '    varve.insert Tag 1 !unique-violation',
    ])
    const missing = db.transaction(schema, (store) => store.getOrThrow('Tag', 'secret too'))
    await expect(missing).rejects.toThrow('secret')
    const own = db.transaction(schema, async (store) => {
      await store.find('Tag', { where: { name: 'secret' } })
      await store.execute(() => Promise.reject(Object.assign(new RangeError('secret'), { name: 'secret' })))
    })
    await expect(own).rejects.toThrow('secret')
    expect(outline()).toContain('varve.transaction !RangeError')
    const exported = exporter.getFinishedSpans().map((s) => [s.name, s.attributes, s.status, s.events])
    expect(JSON.stringify(exported)).not.toContain('secret')
  })

  test('it changes no statement, and a handle without it makes no span', async () => {
    const { db, plain, during } = await traced(on)
    const work = (on: Database) =>
      on.transaction(schema, async (store) => {
        await Promise.all([store.find('Author', { include: { books: true } }), store.count('Tag')])
        await store.add('Audit', { text: 'seen' })
      })
    await work(plain)
    const statements = await during(() => work(plain))
    expect(outline()).toEqual([])
    expect(await during(() => work(db))).toEqual(statements)
  })
})

test('a transaction over several calls is one span, from its first statement to its end', async () => {
  const { db } = await traced()
  const [session] = await inSpan('first', () => db.find(empty, 'Tag'))
  const next = await inSpan('second', () => db.commit(session.add('Tag', { name: 'new' })))
  await codeOf(db.commit(next.add('Author', { name: 'Ada' })))
  expect(outline()).toEqual([
    'first',
    '  varve.transaction',
    '    varve.load Tag 2',
    '    varve.flush Tag 1',
    '      varve.insert Tag 1',
    '    varve.commit',
    'second',
    'varve.transaction !unique-violation',
    '  varve.flush Author 1 !unique-violation',
    '    varve.insert Author 1 !unique-violation',
    '  varve.rollback',
  ])
})

test('retries and nested work stay in the span of their transaction', async () => {
  const { db } = await traced()
  let attempts = 0
  await db.transaction(
    schema,
    async () => {
      await db.transaction(schema, (store) => store.find('Tag'), { nested: 'savepoint' })
      if (++attempts === 1) throw new VarveError('deadlock', 'Chosen as the victim')
    },
    { retries: 1 },
  )
  const load = '  varve.load Tag 2'
  expect(outline()).toEqual(['varve.transaction', load, '  varve.rollback', load, '  varve.commit'])
  expect(exporter.getFinishedSpans().at(-1)!.attributes['varve.attempts']).toBe(2)
})

test('a span processor that throws changes no outcome', async () => {
  const { db, audits } = await traced()
  await db.transaction(schema, async (store) => {
    await store.add('Audit', { text: 'kept' })
    isProcessorBroken = true
  })
  expect(await audits()).toEqual(['kept'])
})

test('anything but the API is refused', async () => {
  const { kysely } = await traced()
  for (const wrong of [true, null, openTelemetry.trace.getTracer('app')])
    expect(await codeOf(() => connect(kysely, { openTelemetry: wrong as never }))).toBe('invalid-option')
})
