// Finds every value of an action, a need, a batch or a plan that belongs to a known column, and every ref.
import type { Commands, DraftValues, FlushResults, Graph, KnownAction } from '../actions/action.js'
import type { ChangeSet, RowValues } from '../actions/change-set.js'
import type { ChildSet, Plan, PlanCheck, PlanStep, PlanValue, RowSet } from '../plan/plan.js'
import type { Column, Model } from '../schema/model.js'
import type { Need, RowBatch } from '../state/loaded.js'
import { entityOfRef } from '../state/refs.js'
import type { Asking } from '../state/row-filter.js'
import { isPlainObject, type KeyValues, type Stored } from '../values/stored.js'

/** `default` is the result of a default function, `returned` what a write read back, `amount` that of an increment,
 * and `earlier` what a recipe started from. */
export type CellOrigin = 'default' | 'returned' | 'amount' | 'earlier' | undefined
/** Gives the value to put in a cell's place. It never sees NULL, the database's clock or a key yet to be generated. */
export type CellMapper = (value: Stored, column: Column, origin: CellOrigin) => Stored

type Columns = readonly (Column | undefined)[]

/** A copy in which the named fields, where present, are replaced. Fields are visited in the order given. */
function edit<T extends object>(
  object: T,
  edits: { [K in keyof T]?: (value: NonNullable<T[K]>) => T[K] },
): T {
  const copy = { ...object }
  for (const name in edits) if (object[name] !== undefined) copy[name] = edits[name]!(object[name]!)
  return copy
}

function byName([a]: [string, unknown], [b]: [string, unknown]): number {
  return a < b ? -1 : 1
}

/** Makes copies with other values. The order of its visits does not depend on the order of JSON keys. */
export class CellWalk {
  constructor(
    private readonly model: Model,
    private readonly each: CellMapper,
    private readonly ref: (ref: string) => string = (same) => same,
  ) {}

  #columns(entity: string, names: readonly string[]): Columns {
    const { fields } = this.model.entityNamed(entity)
    return names.map((name) => fields.get(name) as Column | undefined)
  }

  #keyOf(entity: string): Columns {
    return this.model.entityNamed(entity).key
  }

  #cell<T extends PlanValue>(value: T, column: Column | undefined, origin?: CellOrigin): T {
    if (isPlainObject(value))
      return edit(value as { ref?: string; by?: Stored }, {
        ref: this.ref,
        by: (by) => this.#cell(by, column, 'amount'),
      }) as T
    return value === null || column === undefined ? value : (this.each(value as Stored, column, origin) as T)
  }

  #row<T extends PlanValue>(row: readonly T[], columns: Columns, origin?: CellOrigin): T[] {
    return row.map((value, at) => this.#cell(value, columns[at], origin))
  }

  #rows(rows: readonly (readonly Stored[])[], columns: Columns, origin?: CellOrigin): Stored[][] {
    return rows.map((row) => this.#row(row, columns, origin))
  }

  keys(entity: string, keys: readonly KeyValues[]): KeyValues[] {
    return this.#rows(keys, this.#keyOf(entity))
  }

  values<T extends PlanValue>(
    entity: string,
    values: Readonly<Record<string, T>>,
    origin?: CellOrigin,
  ): Record<string, T> {
    const copy = { ...values }
    for (const column of this.model.entityNamed(entity).columns)
      if (Object.hasOwn(values, column.name))
        copy[column.name] = this.#cell(values[column.name]!, column, origin)
    return copy
  }

  /** A copy of what may have a condition on the rows of an entity. */
  filtered<T extends Asking>(entity: string, asking: T): T {
    if (asking.where === undefined) return asking
    const where = { ...asking.where }
    for (const column of this.model.entityNamed(entity).columns)
      if (Object.hasOwn(where, column.name))
        where[column.name] = where[column.name]!.map((value) => this.#cell(value, column))
    return { ...asking, where }
  }

  #drafts(drafts: Graph['objects']): Graph['objects'] {
    const target = (to: unknown): unknown =>
      typeof to === 'string' ? this.ref(to) : Array.isArray(to) ? to.map(target) : to
    return drafts.map((draft: Graph['objects'][number] & { read?: string }) =>
      edit(draft, {
        values: (values) => this.values(draft.entity, values),
        defaults: (values) => this.values(draft.entity, values, 'default'),
        read: this.ref,
        links: (links) => ({
          ...links,
          ...Object.fromEntries(
            Object.entries(links)
              .sort(byName)
              .map(([name, to]) => [name, target(to) as number]),
          ),
        }),
      }),
    )
  }

  #carried({ objects, pairs }: Commands['adopt']): Commands['adopt'] {
    const { ref } = this
    return {
      objects: objects.map((object) => {
        const { name } = entityOfRef(this.model, object.ref)
        return edit(object, {
          ref,
          values: (values) => this.values(name, values),
          stored: (values) => this.values(name, values),
          parents: (parents) => ({
            ...parents,
            ...Object.fromEntries(
              Object.entries(parents)
                .sort(byName)
                .map(([id, to]) => [id, to && ref(to)]),
            ),
          }),
        })
      }),
      pairs: pairs.map((pair) => edit(pair, { ref, other: ref })),
    }
  }

  #changes(changes: ChangeSet): ChangeSet {
    const rows = changes.rows.map((row) => {
      const values = (given: RowValues): RowValues => this.values(row.entity, given)
      return {
        ...row,
        key: values(row.key),
        before: row.before && values(row.before),
        after: row.after && values(row.after),
      }
    })
    const links = changes.links.map((link) => {
      const { target } = this.model.entityNamed(link.entity).relationNamed(link.relation)
      return {
        ...link,
        key: this.values(link.entity, link.key),
        targetKey: this.values(target.name, link.targetKey),
      }
    })
    return { ...changes, rows, links }
  }

  action(action: KnownAction): KnownAction {
    const { type, payload } = action
    if (payload === undefined || type === 'varve/configure' || type === 'varve/flushed') return action
    const withPayload = (walked: object): KnownAction => ({ type, payload: walked }) as KnownAction
    if (type === 'varve/batch')
      return withPayload({ actions: payload.actions.map((each) => this.action(each)) })
    if (type === 'varve/loaded')
      return withPayload({
        ...payload,
        needs: payload.needs.map((need) => this.need(need)),
        batches: payload.batches.map((batch) => this.batch(batch)),
      })
    if (type === 'varve/adopt') return withPayload(this.#carried(payload))
    if (type === 'varve/applyChanges')
      return withPayload(edit(payload, { origin: this.ref, changes: (changes) => this.#changes(changes) }))
    // A new action that has none of these fields fails to compile here, so that its values cannot escape redaction.
    const plain: Partial<
      Graph &
        Record<'ref' | 'target', string> &
        Record<'refs' | 'keep', readonly string[]> & { was: DraftValues }
    > = payload
    const { ref } = this
    const refs = (texts: readonly string[]): string[] => texts.map(ref)
    return withPayload(
      edit(plain, {
        origin: ref,
        ref,
        target: ref,
        refs,
        keep: refs,
        objects: (drafts) => this.#drafts(drafts),
        was: (values) => this.values(plain.objects![0]!.entity, values, 'earlier'),
      }),
    )
  }

  need(need: Need): Need {
    const entity = this.model.entityNamed(need.entity)
    const columns = this.#columns(
      need.entity,
      need.kind === 'rows' ? need.by : entity.sideNamed(need.side).references.map(({ name }) => name),
    )
    const target = need.kind === 'rows' ? entity : entity.sideNamed(need.side).member
    return this.filtered(target.name, { ...need, keys: this.#rows(need.keys, columns) })
  }

  batch(batch: RowBatch): RowBatch {
    return edit(batch, {
      rows: (rows) => this.#rows(rows, this.#columns(batch.entity, batch.attributes)),
      spellings: (groups) =>
        groups.map((group) => ({
          ...group,
          keys: this.#rows(group.keys, this.#columns(group.entity, group.by)),
        })),
      through: (through) => ({ ...through, owners: this.keys(through.entity, through.owners) }),
    })
  }

  #set<T extends RowSet>(set: T): T {
    return 'keys' in set
      ? { ...set, keys: this.keys(set.entity, set.keys) }
      : { ...this.filtered<T & ChildSet>(set.entity, set as T & ChildSet), of: this.#set(set.of) }
  }

  #planStep(step: PlanStep): PlanStep {
    if ('set' in step) return { ...step, set: this.#set(step.set) }
    if ('owners' in step) return { ...step, owners: this.#set(step.owners) }
    const entity = this.model.entityNamed(step.entity)
    type Key = readonly PlanValue[]
    type Row = {
      ref?: string
      key?: Key
      otherKey?: Key
      version?: Stored
      values?: Record<string, PlanValue>
    }
    const rows = (step.rows as readonly Row[]).map((row) =>
      edit(row, {
        ref: (ref) => this.ref(ref),
        key: (key) => this.#row(key, entity.key),
        otherKey: (key) => this.#row(key, entity.sideNamed('side' in step && step.side).member.key),
        version: (version) => this.#cell(version, entity.version),
        values: (values) => this.values(entity.name, values),
      }),
    )
    return this.filtered(step.entity, { ...step, rows } as unknown as PlanStep & Asking)
  }

  plan(plan: Plan): Plan {
    const steps = plan.steps.map((each) => this.#planStep(each))
    return edit({ ...plan, steps }, { checks: (checks) => checks.map((check) => this.#check(check)) })
  }

  #check(check: PlanCheck): PlanCheck {
    if (check.kind === 'unmoved') {
      const rows = check.rows.map((row) => ({
        key: this.#row(row.key, this.#keyOf(check.entity)),
        ...(row.values !== undefined && {
          values: row.values && this.#row(row.values, this.#columns(check.entity, check.attributes)),
        }),
      }))
      return this.filtered(check.entity, { ...check, rows })
    }
    if (check.kind === 'present') {
      const { entity, by, keys } = check
      return this.filtered(
        entity,
        by === undefined ? this.#set(check) : { ...check, keys: this.#rows(keys, this.#columns(entity, by)) },
      )
    }
    const { member } = this.model.entityNamed(check.entity).sideNamed(check.side)
    return this.filtered(member.name, { ...check, rows: this.#set(check.rows) })
  }

  #returned(plan: Plan | undefined, at: number): Columns {
    const step = plan?.steps[at]
    if (step === undefined) return []
    if (step.kind === 'upsert') return this.#columns(step.entity, [...step.returning, ...step.returning])
    return 'returning' in step ? this.#columns(step.entity, step.returning) : this.#keyOf(step.entity)
  }

  /** What the writes of a plan read back. */
  results(results: FlushResults, plan: Plan | undefined): FlushResults {
    return results.map((rows, at) => this.#rows(rows, this.#returned(plan, at), 'returned'))
  }
}
