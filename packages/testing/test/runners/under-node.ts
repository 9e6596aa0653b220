import { test } from 'node:test'
import { declareTests } from './scenario.js'

declareTests(test)
