// The files are as the first release wrote them.
import { readFileSync, writeFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { belongsTo, createActions, defineSchema, entity, hasMany, hasOne, integer, text } from 'varve'
import type { Store } from 'varve/kysely'
import { expect, test } from 'vitest'
import { type Options, replay, scratchFile } from './shop.js'

const id = integer().primaryKey().generated()
const schema = defineSchema({
  Team: entity({
    id,
    name: text().unique(),
    leadId: integer().nullable(),
    version: integer().version(),
    lead: belongsTo('Person', { foreignKey: 'leadId' }),
    people: hasMany('Person', { inverse: 'team' }),
    seats: hasMany('Seat', { inverse: 'team', cascade: ['all', 'delete-orphan'] }),
  }),
  Person: entity({
    id,
    pos: integer().nullable().unique(),
    teamId: integer().nullable(),
    buddyId: integer().nullable(),
    team: belongsTo('Team', { foreignKey: 'teamId' }),
    buddy: belongsTo('Person', { foreignKey: 'buddyId' }),
    fans: hasMany('Person', { inverse: 'buddy' }),
    leads: hasMany('Team', { inverse: 'lead' }),
    profile: hasOne('Profile', { inverse: 'person', cascade: ['all', 'delete-orphan'] }),
  }),
  Profile: entity({
    id: integer().primaryKey(),
    bio: text(),
    version: integer().version(),
    person: belongsTo('Person', { foreignKey: 'id' }),
  }),
  Seat: entity({
    teamId: integer().primaryKey(),
    n: integer().primaryKey(),
    label: text(),
    version: integer().version(),
    team: belongsTo('Team', { foreignKey: 'teamId' }),
  }),
})
const actions = createActions(schema)

const RUNS: Record<string, (store: Store<typeof schema>) => Promise<unknown>> = {
  async 'key-change-and-delete'(store) {
    await store.find('Team')
    await store.find('Person')
    const [team, person] = [await store.get('Team', 3), await store.get('Person', 4)]
    await store.dispatch(actions.update(team!, { id: 99 }))
    await store.dispatch(actions.update((await store.get('Person', 1))!, { pos: 4 }))
    await store.dispatch(actions.delete(person!))
  },
  async 'replacement-and-key-change'(store) {
    await store.dispatch(actions.delete((await store.get('Team', 3))!))
    await store.dispatch(actions.add('Team', { id: 3, name: 'r' }))
    await store.flush()
    await store.dispatch(actions.update((await store.get('Team', 3))!, { id: 99 }))
  },
}

test.for(Object.keys(RUNS))('%s replays either way, and not with an edited write', async (name) => {
  const file = fileURLToPath(new URL(`fixtures/${name}.json`, import.meta.url))
  const recording = JSON.parse(readFileSync(file, 'utf8'))
  for (const step of recording.steps)
    if (step.plan) step.plan = JSON.parse(JSON.stringify(step.plan).replace('"id":99', '"id":98'))
  const edited = scratchFile()
  writeFileSync(edited, JSON.stringify(recording))
  for (const match of ['steps', 'writes']) {
    const again = (path: string) =>
      replay(path, (db) => db.transaction(schema, RUNS[name]!), { schema, match } as never as Options)
    await again(file)
    await expect(again(edited)).rejects.toThrow(/^- update Team 3.*id = 98/m)
  }
})
