import { testLaw } from '../quick.js'
import { law } from './law.js'

testLaw('two values are one key when the database says so', law)
