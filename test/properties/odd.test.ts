import fc from 'fast-check'
import { test } from 'vitest'
import { runOddSteps } from './odd-run.js'
import { PROPERTY_TIMEOUT, propertySettings } from './settings.js'

const seed = fc.noShrink(fc.nat())

test(
  'odd sequences end in a result or a refusal, and their change sets invert',
  { timeout: PROPERTY_TIMEOUT },
  async () => {
    const steps = fc.array(seed, { maxLength: 40, size: 'max' })
    await fc.assert(fc.asyncProperty(seed, steps, runOddSteps), propertySettings(120))
  },
)
