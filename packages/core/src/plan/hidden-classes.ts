// The planner's objects all die with their plan. Its optimised code must outlive them.
import { keepHiddenClass } from '../collections/hidden-classes.js'
import type { Entity, Model, Relation } from '../schema/model.js'
import { emptyState, type Pair, type Settings } from '../state/state.js'
import { Tracked } from '../state/tracked.js'
import { findDeletions } from './deletions.js'
import { Barrier, LinkWrite, RowWrite, SetWrite } from './graph.js'
import { Move } from './move.js'
import { RowStep } from './row-step.js'
import { Symbols } from './row-writes.js'
import { Schedule } from './schedule.js'
import { Tables } from './tables.js'
import { Unloaded } from './unloaded.js'

export function keepPlannerClasses(): void {
  const state = emptyState({} as Model, {} as Settings)
  const tables = new Tables(state, [])
  const deletions = findDeletions(state, [], [])
  const unloaded = new Unloaded(tables, deletions, [], [])
  const row = new RowWrite(new Tracked({}, 0, {} as Entity, 'stub', [], 0), undefined, '', {})
  row.isTaken = true
  const schedule = new Schedule(tables, unloaded, [], () => false, {
    nulls: 'never',
    taken: new Set(),
    missed: [],
  })
  keepHiddenClass([deletions, schedule, new Symbols(), new RowStep(tables), new Move(tables, row)])
  const set = new SetWrite({ side: {}, cascade: {} } as Relation, [], '')
  keepHiddenClass([set, new LinkWrite({} as Pair, false), new Barrier([])])
}
