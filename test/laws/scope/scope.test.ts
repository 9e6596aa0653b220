import { testLaw } from '../quick.js'
import { law } from './law.js'

testLaw('no row of another tenant is read, changed or referred to', law)
