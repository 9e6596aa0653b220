// A plan only names the results of `onWrite` functions, so that planning stays pure. Here they are called.
import type { Plan, PlanStep } from 'varve'
import { isPlainObject, type Model, type RowOf } from '#core'

/** The plan with the result of each function in its place. One that fails does so before anything is written. */
export function withValuesOnWrite(model: Model, plan: Plan): Plan {
  const steps = plan.steps.map((step) => {
    if (!('returning' in step)) return step
    const columns = model
      .entityNamed(step.entity)
      .onWrite.filter(({ makeOnWrite }) => makeOnWrite !== undefined)
    if (columns.length === 0) return step
    const rows = (step.rows as readonly RowOf<'update'>[]).map((row) => {
      const values = { ...row.values }
      for (const { name, makeOnWrite } of columns) {
        const value: unknown = values[name]
        if (isPlainObject(value) && value['$varve'] === 'onWrite') values[name] = makeOnWrite!()
      }
      return { ...row, values }
    })
    return { ...step, rows } as PlanStep
  })
  return { ...plan, steps }
}
