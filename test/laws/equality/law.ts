// Equality: two values are one key when the database says so.
import assert from 'node:assert/strict'
import { sql } from 'kysely'
import { createSession } from 'varve'
import { connect } from 'varve/kysely'
import { type EmptyDatabase, emptyDatabase, type Engine } from '../../support/engines.js'
import type { Law } from '../law.js'
import type { Random } from '../random.js'
import { IndexedTable } from './indexes.js'
import { Program } from './steps.js'
import { type Rows, Tables, type Value } from './tables.js'
import { KEY_TYPES, SET_UP } from './types.js'

function randomRows(values: readonly Value[], random: Random): Rows {
  const some = (from: Iterable<Value>): Value[] => random.shuffled([...from].filter(() => random.chance(0.7)))
  const [keys, emails, tags] = [some(values), some(values), some(values)]
  return {
    people: new Map(
      keys.map((key, at) => [
        key,
        {
          name: `p${at}`,
          email: emails[at] ?? null,
          boss: at > 0 && random.chance(0.5) ? random.pick(keys.slice(0, at)) : null,
          tags: new Set(some(tags)),
        },
      ]),
    ),
    posts: new Map(some([...keys, ...keys]).map((author, id) => [id, author])),
    tags: new Set(tags),
  }
}

async function checkCase({ kysely }: EmptyDatabase, tables: Tables, random: Random): Promise<void> {
  const values = [
    ...new Set(Array.from({ length: 4 }, () => tables.valueOf(random.pick(tables.type.values)))),
  ]
  const rows = randomRows(values, random)
  const program = new Program(tables, rows, values, random)
  await tables.fill(rows, program.spell)
  const before = await tables.read()
  for (const [key, { handle }] of before.spelt) program.handles.set(key, handle)
  const db = connect(kysely)
  program.store = db.open(createSession(tables.schema, { expireOnCommit: random.chance(0.7) }))
  try {
    for (let left = random.between(1, 6); left > 0; left--) {
      await (random.chance(0.15) ? program.stepBack() : program.step())
      program.checkSession()
      if (!random.chance(0.25)) continue
      program.log.push('commit')
      await program.store.commit()
      if (random.chance(0.3)) program.store = db.open(program.carried())
    }
    await program.store.commit()
    const { spelt, ...after } = await tables.read()
    assert.deepEqual(after, rows)
    for (const [key, handle] of program.handles)
      assert.equal(spelt.get(key)!.handle, tables.stored(handle), 'the spelling of a key')
    for (const [key, email] of program.emails)
      assert.equal(spelt.get(key)!.email, tables.stored(email), 'the spelling of a value')
  } catch (cause) {
    const { engine, sql: type, declared, referring = type } = tables.type
    const title = `${engine}: ${declared === undefined ? 'undeclared ' : ''}${type} from ${referring}${tables.isComposite ? ', composite' : ''}`
    const people = JSON.stringify([...before.spelt.values()])
    throw new Error([title, people, ...program.log, (cause as Error).message].join('\n'), { cause })
  } finally {
    await program.store.close()
  }
}

export const law: Law = {
  name: 'equality',
  quickCases: 120,
  open(servers) {
    const databases = new Map<Engine, EmptyDatabase>()
    const made = new Map<string, Tables>()
    const indexed = new Map<string, IndexedTable>()
    return {
      async check(random) {
        const [type, isComposite] = [random.pick(KEY_TYPES), random.chance(0.3)]
        const { engine } = type
        if (engine === 'mysql' && servers.mysql === undefined) return
        if (!databases.has(engine)) {
          const database = await emptyDatabase(engine, {
            serverUrl: engine === 'mysql' ? servers.mysql : servers.postgres,
          })
          databases.set(engine, database)
          for (const statement of SET_UP[engine]) await sql.raw(statement).execute(database.kysely)
        }
        const database = databases.get(engine)!
        database.statements.length = 0
        if (random.seed % 5 === 0) {
          const [isSoft, isScoped] = [random.chance(0.5), random.chance(0.5)]
          const name = `member_${engine}${isSoft ? '_soft' : ''}${isScoped ? '_scoped' : ''}`
          if (!indexed.has(name))
            indexed.set(name, await new IndexedTable(database.kysely, name, isSoft, isScoped).create())
          return indexed.get(name)!.check(random)
        }
        const prefix = `t${KEY_TYPES.indexOf(type)}${isComposite ? 'c' : ''}_`
        if (!made.has(prefix))
          made.set(prefix, await new Tables(database.kysely, type, isComposite, prefix).create())
        await checkCase(database, made.get(prefix)!, random)
      },
      async close() {
        for (const { kysely } of databases.values()) await kysely.destroy()
      },
    }
  },
}
