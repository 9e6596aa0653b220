import { defineConfig } from 'vitest/config'
import base from '../../../../vitest.config.js'

export default defineConfig({
  resolve: base.resolve,
  test: { include: ['packages/testing/test/runners/under-vitest.ts'] },
})
