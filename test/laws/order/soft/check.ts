// Soft deletes, restores and purges among other edits: whatever was loaded, each flush ends in the model's rows.
import assert from 'node:assert/strict'
import { type Kysely, sql } from 'kysely'
import {
  belongsTo,
  createSession,
  defineSchema,
  deserialize,
  entity,
  explain,
  hasMany,
  integer,
  type Schema,
  serialize,
  timestamptz,
  type VarveError,
} from 'varve'
import { connect, createTables, type Database } from 'varve/kysely'
import { type AnyTables, emptyDatabase } from '../../../support/engines.js'
import type { Random } from '../../random.js'
import { type Edit, isLive, type Link, Model, type Row } from './model.js'

/** The schema is made at run time, so the calls have no types. */
type Loose = Record<string, (...given: unknown[]) => Promise<never>> & { getState(): never }
type Values = Record<string, unknown>

const CASCADES = { none: ['merge'], delete: ['all'], orphan: ['all', 'delete-orphan'] } as const

function schemaOf({ tables, links }: Model): Schema {
  const entities = tables.map((table) => {
    const fields: Values = {
      id: integer().primaryKey(),
      twin: integer().unique(),
      code: integer().nullable(),
    }
    if (table.isSoft) fields['gone'] = timestamptz().nullable()
    if (table.isVersioned) fields['version'] = integer().version()
    for (const { column: foreignKey, child, parent, cascade, isRequired, touches, isToTwin } of links) {
      const over = { foreignKey, ...(isToTwin && { references: 'twin' }) }
      if (child === table) {
        fields[foreignKey] = isRequired ? integer() : integer().nullable()
        fields[`${foreignKey}up`] = belongsTo(parent.name, { ...over, touch: touches })
      }
      if (parent === table)
        fields[`${foreignKey}s`] = hasMany(child.name, { ...over, cascade: CASCADES[cascade] })
    }
    const unique = table.isUnique
      ? [{ columns: ['code'], ...(table.isSoft && { where: { gone: null } }) }]
      : []
    return [
      table.name,
      entity(fields as never, { unique, ...(table.isSoft && { softDelete: 'gone' }) } as never),
    ]
  })
  return defineSchema(Object.fromEntries(entities) as never) as Schema
}

const cellOf = ({ isToTwin }: Link, parent: number | null) => (isToTwin && parent !== null ? -parent : parent)

function valuesOf({ links }: Model, { table, id, code, parents }: Row): Values {
  const own = links.filter(({ child }) => child === table)
  return {
    id,
    twin: -id,
    code,
    ...Object.fromEntries(own.map((link) => [link.column, cellOf(link, parents[link.column]!)])),
  }
}

const shown = (model: Model, row: Row): string =>
  `${row.table.name} ${JSON.stringify(valuesOf(model, row))} ${row.takenBy.join()}`

async function load(random: Random, store: Loose, model: Model, story: string[]): Promise<void> {
  const share = random.pick([0, 0, 0.2, 0.8])
  for (const row of [...model.rows.values()].filter(() => random.chance(share))) {
    const links = model.links.filter(({ parent }) => parent === row.table && random.chance(0.5))
    const include = Object.fromEntries(links.map(({ column }) => [`${column}s`, true]))
    const withDeleted = random.chance(0.3)
    story.push(`get ${row.id} ${Object.keys(include)}${withDeleted ? ' withDeleted' : ''}`)
    const found: Values | undefined = await store['get']!(row.table.name, row.id, { include, withDeleted })
    const isShown = (each: Row): boolean => withDeleted || isLive(each)
    assert.equal(Boolean(found), isShown(row), `the read of ${row.id}`)
    for (const link of found ? links : []) {
      // A member that was deleted for good stays in a loaded collection until that expires.
      const members: { id: number }[] = (found![`${link.column}s`] as { id: number }[]).filter(({ id }) =>
        model.rows.has(id),
      )
      const expected = model.childrenOf(row, link).filter(isShown)
      assert.deepEqual(new Set(members.map(({ id }) => id)), new Set(expected.map(({ id }) => id)))
    }
  }
}

async function apply(
  store: Loose,
  model: Model,
  rows: Model['rows'],
  edits: readonly Edit[],
  upserts: boolean,
): Promise<void> {
  for (const edit of edits) {
    if (edit.kind === 'add') {
      const { table, code } = edit.row
      const by = table.isUnique && code !== null ? 'code' : 'id'
      if (upserts) await store['upsert']!(table.name, valuesOf(model, edit.row), { by })
      else await store['add']!(table.name, valuesOf(model, edit.row))
      continue
    }
    const object = await store['get']!(rows.get(edit.id)!.table.name, edit.id, { withDeleted: true })
    if (edit.kind === 'code') await store['update']!(object, { code: edit.code })
    else if (edit.kind === 'move')
      await store['update']!(object, { [edit.link.column]: cellOf(edit.link, edit.parent) })
    else await store[edit.kind]!(object)
  }
}

/** A row that two deletes of one flush reach goes with either or both. Its time says which. */
async function compare(store: Loose, model: Model, roots: ReadonlyMap<number, number>): Promise<void> {
  const stored = new Map<unknown, Values>()
  for (const { name } of model.tables) {
    const rows: Values[] = await store['execute']!((kysely: Kysely<AnyTables>) =>
      kysely.selectFrom(name).selectAll().execute(),
    )
    for (const row of rows) stored.set(row['id'], row)
  }
  assert.deepEqual(new Set(stored.keys()), new Set(model.rows.keys()))
  const timeOf = (id: number | undefined): string => JSON.stringify(stored.get(id)!['gone'])
  for (const row of model.rows.values()) {
    const { gone, ...values } = stored.get(row.id)!
    delete values['version']
    assert.deepEqual({ ...values, isLive: !gone }, { ...valuesOf(model, row), isLive: isLive(row) })
    if (!roots.has(row.takenBy[0]!)) continue
    row.takenBy = row.takenBy.filter((number) => timeOf(roots.get(number)) === timeOf(row.id))
    assert.ok(!isLive(row), `${row.id} has the time of no delete that reaches it`)
  }
}

async function play(random: Random, kysely: Kysely<AnyTables>, isCoarse: boolean, story: string[]) {
  const model = new Model(random)
  const schema = schemaOf(model)
  await createTables(kysely, schema)
  for (const { name } of model.tables.filter(({ isSoft }) => isSoft && isCoarse))
    await sql.raw(`alter table ${name} alter gone type timestamptz(0)`).execute(kysely)
  for (const row of model.rows.values()) {
    const values = { ...valuesOf(model, row), ...(row.table.isVersioned && { version: 1 }) }
    await kysely.insertInto(row.table.name).values(values).execute()
  }
  const options = { autoflush: false, loadCascades: random.chance(0.15) }
  story.push(
    JSON.stringify([options, model.tables]),
    ...model.links.map(
      (link) =>
        `${link.child.name}.${link.column} to ${link.parent.name} ${link.cascade} ${JSON.stringify(link, ['isRequired', 'touches', 'isToTwin'])}`,
    ),
  )
  const db = connect(kysely) as Database
  const open = (session: unknown) => db.open(session as never) as unknown as Loose
  let store = open(createSession(schema, options))
  try {
    for (let flushes = random.between(2, 7); flushes > 0; flushes--) {
      story.push('', ...[...model.rows.values()].map((row) => shown(model, row)))
      await load(random, store, model, story)
      const edits = model.randomEdits()
      story.push(
        JSON.stringify(edits, (key, value) =>
          key === 'link' ? value.column : key === 'row' ? shown(model, value) : value,
        ),
      )
      const before = model.rows
      const roots = model.flush(edits)
      const refusals = model.refusals()
      // An upsert must see that a delete of the same flush has freed its value, and so insert.
      const added = edits.filter(({ kind }) => kind === 'add')
      const upserts = refusals.length === 0 && added.length === 1 && random.chance(0.3)
      if (upserts) {
        story.push('as an upsert')
        refusals.push('not-persisted')
      }
      try {
        await apply(store, model, before, edits, upserts)
        if (random.chance(0.5)) story.push(explain(await store['plan']!(), { values: true }))
        await store['flush']!()
      } catch (error) {
        if (refusals.includes((error as VarveError).code)) return
        throw error
      }
      await compare(store, model, roots)
      const pause = random.pick(['nothing', 'nothing', 'commit', 'serialize', 'new session'])
      story.push(pause)
      if (pause !== 'nothing') await store['commit']!()
      if (pause === 'serialize') store = open(deserialize(schema, serialize(store.getState())))
      if (pause === 'new session') store = open(createSession(schema, options))
    }
  } finally {
    await store['close']!()
  }
}

/** On PostgreSQL the column keeps whole seconds, so that most deletes of a case fall into one. */
export async function checkSoftDeletes(random: Random, postgres: Kysely<AnyTables>): Promise<void> {
  const onServer = random.chance(0.08)
  const kysely = onServer ? postgres : (await emptyDatabase('sqlite')).kysely
  const story: string[] = []
  try {
    if (onServer) await sql.raw('drop schema public cascade; create schema public').execute(kysely)
    await play(random, kysely, onServer, story)
  } catch (error) {
    throw new Error(`${(error as Error).message}\n${story.join('\n')}`, { cause: error })
  } finally {
    if (!onServer) await kysely.destroy()
  }
}
