import type { PlanStep } from '../../../../core/src/plan/plan.js'
import type { Job } from '../dialect.js'
import type { Scope } from '../scope.js'
import { changeJob } from './change.js'
import { insertJob } from './insert.js'
import { linkJob } from './links.js'
import { setJob, unlinkSetJob } from './sets.js'
import type { Syntax } from './syntax.js'

export function writeInChunks(step: PlanStep, syntax: Syntax, scope: Scope): Job {
  switch (step.kind) {
    case 'insert':
      return insertJob(step, syntax, scope)
    case 'update':
    case 'delete':
      return changeJob(step, syntax, scope)
    case 'link':
    case 'unlink':
      return linkJob(step, syntax, scope)
    case 'deleteSet':
    case 'clearSet':
      return setJob(step, syntax, scope)
    case 'unlinkSet':
      return unlinkSetJob(step, syntax, scope)
  }
}
