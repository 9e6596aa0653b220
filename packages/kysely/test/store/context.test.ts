import { AsyncLocalStorage } from 'node:async_hooks'
import { execFileSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { runInNewContext } from 'node:vm'
import { build } from 'esbuild'
import { beforeAll, expect, test } from 'vitest'

const EXACT = {
  overlapping: ['own, own', 'own, own'],
  alone: 'own',
  outside: 'no-store',
  given: ['hook', 'caller'],
  closure: ['hook'],
}
const UNTIL_AWAIT = { ...EXACT, overlapping: ['own, no-store', 'own, no-store'] }

let bundle: string
beforeAll(async () => {
  // A script cannot hold a top-level await, and the browser has no module of Node's to resolve.
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(new URL('context-client.ts', import.meta.url))],
    bundle: true,
    minify: true,
    write: false,
    platform: 'browser',
    format: 'iife',
    globalName: 'client',
  })
  bundle = `${outputFiles[0]!.text}; client.observe().then(JSON.stringify)`
})

async function observeWith(globals: object): Promise<unknown> {
  const common = { setTimeout, clearTimeout, crypto, TextEncoder, TextDecoder, console }
  return JSON.parse(await runInNewContext(bundle, { ...common, ...globals }))
}

test('a Node that lacks getBuiltinModule has its async context', () => {
  const input = `delete process.getBuiltinModule; ${bundle}.then(console.log)`
  expect(JSON.parse(execFileSync(process.execPath, ['--input-type=module'], { input }).toString())).toEqual(
    EXACT,
  )
})

test('so has a runtime with a global AsyncLocalStorage', async () => {
  expect(await observeWith({ AsyncLocalStorage })).toEqual(EXACT)
})

test('a server with none refuses to guess who calls', async () => {
  expect(await observeWith({})).toEqual({ ...UNTIL_AWAIT, alone: 'no-store', closure: ['unsupported'] })
})

test('a browser finds its only transaction, and never one of several', async () => {
  expect(await observeWith({ window: {} })).toEqual(UNTIL_AWAIT)
})
