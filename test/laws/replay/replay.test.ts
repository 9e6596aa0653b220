import { testLaw } from '../quick.js'
import { law } from './law.js'

testLaw(
  'a run replays after harmless edits, never after a changed write, and no answer is a guess',
  law,
  [946854374024, 946854374526],
)
