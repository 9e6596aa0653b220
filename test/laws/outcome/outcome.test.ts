import { testLaw } from '../quick.js'
import { law } from './law.js'

testLaw(
  'what is reported of a transaction is what happened, with a fault at each of its statements',
  law,
  [946854373879],
)
