export { attempt, plan, reduce } from './either.js'
export type { TaskStore } from './task-store.js'
export { commit, transaction } from './transaction.js'
