import { availableParallelism } from 'node:os'
import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const source = (path: string): string => fileURLToPath(new URL(`packages/${path}/index.ts`, import.meta.url))

export default defineConfig({
  resolve: {
    alias: {
      'varve/kysely': source('kysely/src'),
      'varve/fp': source('kysely/src/fp'),
      'varve/testing': source('testing/src'),
      varve: source('core/src'),
    },
  },
  test: {
    include: ['packages/*/test/**/*.test.ts', 'test/**/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    // Tests mostly wait for a server, so no core is kept free.
    maxWorkers: Math.min(availableParallelism(), 8),
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
})
