import { test } from 'vitest'
import { declareTests } from './scenario.js'

declareTests(test)
