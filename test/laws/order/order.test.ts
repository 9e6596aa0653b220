import { testLaw } from '../quick.js'
import { law } from './law.js'

testLaw(
  'if some order of the writes satisfies the constraints, the plan is one',
  law,
  [520625445072, 422169769429],
)
