// Another release would load and plan the same runs otherwise. These tests rewrite kept files as it might have.
import { readFileSync, writeFileSync } from 'node:fs'
import { openFixture } from 'varve/testing'
import { expect, test } from 'vitest'
import { testDatabase } from '../../../test/support/database.js'
import { varve } from '../../cli/test/command.js'
import { runs, schema } from './kept-runs.js'
import { noDatabase, scratchFile } from './shop.js'

// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Json = any
type Name = keyof typeof runs

const NAMES = Object.keys(runs) as Name[]
const kept = (name: Name): Json =>
  JSON.parse(readFileSync(new URL(`fixtures/${name}.json`, import.meta.url), 'utf8'))

function fileOf(fixture: Json): string {
  const file = scratchFile()
  writeFileSync(file, JSON.stringify(fixture))
  return file
}

async function play(
  name: Name,
  file: string,
  match: 'steps' | 'writes',
  mode: 'replay' | 'verify' = 'replay',
) {
  const database = mode === 'verify' ? async () => (await testDatabase(schema)).db : noDatabase
  const fixture = await openFixture(file, { schema, mode, match, database })
  const outcome = await runs[name](fixture.db)
  await fixture.close()
  return outcome
}

/** A step for each row, last row first, with other reasons and hints. */
function rowByRow(step: Json): Json[] {
  if (step.plan === undefined) return [step]
  const parts = step.plan.steps.flatMap((each: Json, at: number) => {
    const results = step.results?.[at] ?? []
    if (each.rows === undefined) return [[{ ...each, reason: 'other' }, results]]
    return each.rows
      .map((row: Json, place: number) => [
        {
          ...each,
          rows: [{ ...row, reason: 'other' }],
          ...('certain' in each && { certain: !each.certain }),
        },
        results.slice(place, place + 1),
      ])
      .reverse()
  })
  return [
    {
      ...step,
      plan: { steps: parts.map(([each]: Json) => each) },
      results: step.results && parts.map(([, rows]: Json) => rows),
    },
  ]
}

/** A fetch for each key of each collection, last key first. */
function keyByKey(step: Json): Json[] {
  const [need, ...others] = step.needs ?? []
  if (need?.kind !== 'members' || need.deep || others.length > 0) return [step]
  const [batch] = step.batches
  const column = batch.attributes.indexOf(/\((.*)\)/.exec(need.side)![1])
  return need.keys.toReversed().map((key: Json) => {
    const isOwn = (_: unknown, at: number) =>
      (batch.through ? batch.through.owners[at][0] : batch.rows[at][column]) === key[0]
    const through = batch.through && { ...batch.through, owners: batch.through.owners.filter(isOwn) }
    return {
      ...step,
      needs: [{ ...need, keys: [key] }],
      batches: [{ ...batch, rows: batch.rows.filter(isOwn), through }],
    }
  })
}

test('the grouping of loads and the order of rows in a plan make no difference', async () => {
  const files = []
  for (const name of NAMES) {
    const fixture = kept(name)
    const file = fileOf({ ...fixture, steps: fixture.steps.flatMap(rowByRow).flatMap(keyByKey) })
    const expected = await play(name, fileOf(fixture), 'steps')
    expect(await play(name, file, 'steps')).toEqual(expected)
    expect(await play(name, file, 'writes')).toEqual(expected)
    if (name === 'merges') expect(await play(name, file, 'steps', 'verify')).toEqual(expected)
    files.push(file)
  }
  expect(await varve(['replay', ...files])).toMatchObject({ code: 0, stderr: '' })
})

test('nor does a flush in parts, a helper update, or a set in place of its rows', async () => {
  const fixture = kept('sets')
  const at = fixture.steps.findLastIndex((step: Json) => step.plan !== undefined)
  const { plan, ...step } = fixture.steps[at]
  const owners = { entity: 'Project', keys: [[2]] }
  const setOf = (entity: string): Json =>
    entity === 'Comment'
      ? { entity, via: ['taskId'], of: setOf('Task') }
      : { entity, via: ['projectId'], of: owners }
  const overSets = plan.steps.map((each: Json) => {
    const hints = { entity: each.entity, reason: 'other', reportKeys: false }
    if (each.kind === 'unlinkSet') return { ...each, owners: setOf('Task') }
    if (each.entity === 'Note')
      return { kind: 'clearSet', ...hints, set: setOf('Note'), attributes: ['projectId'] }
    return each.kind === 'delete' && each.entity !== 'Project'
      ? { kind: 'deleteSet', ...hints, set: setOf(each.entity) }
      : each
  })
  expect(overSets.map(({ kind }: Json) => kind)).toEqual(expect.arrayContaining(['clearSet', 'deleteSet']))
  const check = {
    kind: 'update',
    entity: 'Project',
    returning: [],
    rows: [{ ref: 'Project#2', reason: '', key: [2], values: { code: 'b' } }],
  }
  fixture.steps.splice(
    at,
    1,
    { transaction: step.transaction, call: 'write', plan: { steps: [check] }, results: [[]] },
    { ...step, plan: { steps: overSets } },
  )
  const file = fileOf(fixture)
  const expected = await play('sets', fileOf(kept('sets')), 'steps')
  for (const match of ['steps', 'writes'] as const) expect(await play('sets', file, match)).toEqual(expected)
  expect(await varve(['replay', file])).toMatchObject({ code: 0, stderr: '' })
})

/** Each way to make one written row of a file another. */
function* edits(fixture: Json): Generator<Json> {
  const other = (value: unknown) => (typeof value === 'number' ? value + 50 : `${value}0`)
  for (const [at, { plan }] of fixture.steps.entries()) {
    for (const [place, { kind, entity, rows, set, owners }] of (plan?.steps ?? []).entries()) {
      const edited = (edit: (step: Json) => unknown) => {
        const copy = structuredClone(fixture)
        edit(copy.steps[at].plan.steps[place])
        return copy
      }
      if (rows === undefined) {
        const root = (each: Json): Json => (each.keys ? each : root(each.of))
        if (root(set ?? owners).keys) yield edited((step) => (root(step.set ?? step.owners).keys[0][0] += 50))
        continue
      }
      // A cycle's helper update leaves nothing of itself.
      if (
        kind === 'update' &&
        plan.steps.some((each: Json) => each.kind === 'delete' && each.entity === 'Team')
      )
        continue
      // A row that a set or the database's cascade reaches anyway is no write of its own.
      const isReached = entity === 'Comment' || plan.steps.some((each: Json) => each.set?.entity === entity)
      if (kind === 'insert' || !isReached) yield edited((step) => step.rows.pop())
      const name = ['name', 'title', 'text', 'code', 'user'].find(
        (each) => typeof rows[0].values?.[each] === 'string',
      )
      if (name !== undefined) yield edited(({ rows: [row] }) => (row.values[name] = other(row.values[name])))
      if (rows[0].version !== undefined) yield edited(({ rows: [row] }) => row.version++)
    }
  }
}

test('an edited write fails in each way of matching, and in varve replay', async () => {
  const files = []
  for (const name of ['sets', 'cycles', 'keys', 'savepoints', 'failures'] as const) {
    for (const fixture of edits(kept(name))) {
      const file = fileOf(fixture)
      for (const match of ['steps', 'writes'] as const)
        await expect(play(name, file, match)).rejects.toMatchObject({ code: 'replay-divergence' })
      files.push(file)
    }
  }
  expect(files.length).toBeGreaterThan(50)
  expect(await varve(['replay', ...files])).toMatchObject({ code: 1, stdout: '' })
})
