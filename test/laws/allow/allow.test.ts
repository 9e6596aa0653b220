import { testLaw } from '../quick.js'
import { law } from './law.js'

testLaw(
  'a merge changes nothing that its allow list does not give',
  law,
  [684517289906, 296576676881, 779988002796],
)
