export { compareSchema } from './compare.js'
export type { SchemaDifference } from './difference.js'
