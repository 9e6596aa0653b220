import { testLaw } from '../quick.js'
import { law } from './law.js'

testLaw(
  'a step does what its rows would do one statement at a time, also beside another transaction',
  law,
  [179243974239],
)
