import { readFileSync } from 'node:fs'
import {
  array,
  belongsTo,
  changesOf,
  createActions,
  createSession,
  defineSchema,
  describeSchema,
  deserialize,
  diff,
  entity,
  explain,
  hasMany,
  increment,
  integer,
  invert,
  manyToMany,
  plan,
  type Read,
  ref,
  serialize,
  text,
} from 'varve'
import type { Database } from 'varve/kysely'
import { openFixture, sessionWith } from 'varve/testing'
import { describe, expect, expectTypeOf, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../test/support/database.js'
import type { Engine } from '../../../test/support/engines.js'
import { failureOf, refusal } from '../../../test/support/refusals.js'
import { scratchFile } from '../../testing/test/shop.js'

const id = integer().primaryKey()
const schema = defineSchema({
  Team: entity({
    id,
    users: hasMany('User', { inverse: 'team', cascade: ['all'] }),
    guests: manyToMany('User', { through: 'guest', ownKey: 'team_id', targetKey: 'user_id' }),
  }),
  User: entity('person', {
    id,
    password: text().hidden(),
    name: text(),
    token: text({ length: 40 }).nullable().unique().hidden(),
    logins: integer().defaultSql('7').hidden(),
    teamId: integer().nullable(),
    team: belongsTo('Team', { foreignKey: 'teamId' }),
  }),
  Note: entity({ id, userId: integer(), user: belongsTo('User', { foreignKey: 'userId' }) }),
})
const actions = createActions(schema)
const ada = { id: 1, name: 'Ada', teamId: 1 }

describe('a hidden column', () => {
  test('is typed only where an include names it', () => {
    expectTypeOf<Read<typeof schema, 'User'>>().not.toHaveProperty('password')
    expectTypeOf<Read<typeof schema, 'User', { token: true }>['token']>().toEqualTypeOf<string | null>()
    expectTypeOf<Read<typeof schema, 'User', { token: boolean }>['token']>().toEqualTypeOf<
      string | null | undefined
    >()
    const user = ref('User')
    const session = createSession(schema).add(user, { id: 1, name: 'Ada', password: 'secret' })
    expect(session.read(user)).toEqual({ id: 1, name: 'Ada', teamId: null })
    expect(session.read(user, { password: true }).password).toBe('secret')
    // @ts-expect-error: a column has nothing to include
    expect(refusal(() => session.read(user, { password: {} })).code).toBe('invalid-option')
    // @ts-expect-error: a hidden column is required like any other
    expect(refusal(() => session.add('User', { id: 2, name: 'Bo' })).code).toBe('missing-value')
  })

  test('cannot be what each read needs', () => {
    const messages = [
      { A: entity({ id: id.hidden() }) },
      { A: entity({ id, version: integer().version().hidden() }) },
      { A: entity({ id, up: integer().hidden(), parent: belongsTo('A', { foreignKey: 'up' }) }) },
      {
        A: entity({
          id,
          up: integer(),
          at: integer().hidden(),
          below: hasMany('A', { foreignKey: 'up', orderBy: 'at' }),
        }),
      },
    ].map((entities) => refusal(() => defineSchema(entities)).message)
    for (const message of messages) expect(message).toContain('cannot be hidden()')
    expect(refusal(() => array(text().hidden() as never)).code).toBe('invalid-schema')
  })

  test('keeps its place in the description, and can be given to sessionWith', () => {
    const { columns } = describeSchema(schema).entities[1]!
    expect(columns.slice(0, 3)).toMatchObject([
      { name: 'id' },
      { name: 'password', hidden: true },
      { name: 'name' },
    ])
    const session = sessionWith(
      schema,
      { User: [{ id: 1, name: 'Ada', password: 'secret' }] },
      { complete: true },
    )
    expect(session.readAll('User', { password: true })[0]!.password).toBe('secret')
    expect(refusal(() => session.readAll('User', { logins: true })).code).toBe('not-loaded')
  })

  test('is named, and not shown, by explain and diff', () => {
    const before = createSession(schema)
    const after = before.add('User', { id: 1, name: 'Ada', password: 'secret' })
    for (const subject of [plan(after), diff(before, after)]) {
      expect(explain(subject, { values: true })).toContain('password = <hidden>')
      expect(explain(subject, { values: true })).not.toContain('secret')
    }
    expect(JSON.stringify(diff(before, after))).not.toContain('secret')
  })
})

async function open(engine: Engine = 'sqlite') {
  const database = await testDatabase(schema, { engine })
  const { db } = database
  await db.transaction(schema, async (store) => {
    const users = ['Ada', 'Bo'].map((name, at) => ({
      id: at + 1,
      name,
      password: `secret${at + 1}`,
      token: `token${at + 1}`,
    }))
    const team = await store.add('Team', { id: 1, users })
    await store.link(team, 'guests', store.getState().lookUp('User', 2)!)
    await store.add('Note', { id: 1, userId: 1 })
  })
  const stored = async (column: 'password' | 'token' | 'logins') =>
    (await database.query(`select ${column} from person order by id`)).map((row) => row[column])
  return { ...database, stored }
}

describe.each(availableEngines().filter((engine) => engine !== 'pglite'))(
  'hidden columns on %s',
  (engine) => {
    test('are selected and read only for an include, at any level', async () => {
      const { db, statements } = await open(engine)
      expect(statements.join()).not.toMatch(/returning.*logins/)
      const selects = () => statements.splice(0).filter((sql) => /person/.test(sql))
      selects()
      await db.transaction(schema, async (store) => {
        const team = await store.getOrThrow('Team', 1, { include: { users: true, guests: true } })
        expect(team.users[0]).toEqual(ada)
        expect(await store.find('User', { where: { name: 'Ada' } })).toEqual([ada])
        expect(selects().join()).not.toMatch(/password|token|logins/)
        expect(refusal(() => store.getState().read(team.users[0]!, { password: true })).code).toBe(
          'not-loaded',
        )

        const held = await store.load(team, { users: { password: true } })
        expect(held.users.map(({ password }) => password)).toEqual(['secret1', 'secret2'])
        expect(await store.get('User', 1, { include: { password: true } })).toEqual({
          ...ada,
          password: 'secret1',
        })
        expect(await store.get('User', 1)).toEqual(ada)
        expect(selects().map((sql) => /token/.test(sql))).toEqual([false])
      })
      const include = { logins: true } as const
      const reads = [
        await db.transaction(schema, (store) => store.getOrThrow('User', 1, { include })),
        await db.transaction(schema, (store) =>
          store.findOneOrThrow('User', { where: { token: 'token1' }, include }),
        ),
        await db.transaction(
          schema,
          async (store) => (await store.page('User', { include, limit: 1 })).items[0],
        ),
        await db.transaction(
          schema,
          async (store) => (await store.track('User', [{ id: 1 }], { include }))[0],
        ),
        await db.transaction(
          schema,
          async (store) => (await store.find('Team', { include: { users: include } }))[0]!.users[0],
        ),
        await db.transaction(
          schema,
          async (store) => (await store.getOrThrow('Note', 1, { include: { user: include } })).user,
        ),
      ]
      expect(reads).toEqual(reads.map(() => ({ ...ada, logins: 7 })))
      expect(selects()).toHaveLength(reads.length)
      const team = await db.transaction(schema, (store) =>
        store.getOrThrow('Team', 1, {
          include: {
            guests: { token: true },
            users: { password: true, $values: (_, user) => ({ name2: user.name }) },
          },
        }),
      )
      expect([team.guests[0]!.token, team.users[1]!.password, team.users[1]!.name2]).toEqual([
        'token2',
        'secret2',
        'Bo',
      ])
    })

    test('order a page without being read', async () => {
      const { db } = await open(engine)
      await db.transaction(schema, async (store) => {
        const options = { orderBy: [['password', 'desc']], limit: 1 } as const
        const [bo] = await store.find('User', options)
        expect(await store.find('User', { ...options, after: bo })).toEqual([ada])
        expect(serialize(store.getState())).not.toContain('secret')
      })
    })

    test('are written unread, and survive a merge of what was read', async () => {
      const { db, stored } = await open(engine)
      await db.transaction(schema, async (store) => {
        const team = await store.getOrThrow('Team', 1, { include: { users: true } })
        await store.update(team.users[0]!, { logins: increment(1), token: null })
        await store.update(team.users[1]!, (draft) => void (draft.password = 'new'))
        await store.flush()
        expect((await store.load(team.users[0]!, { logins: true })).logins).toBe(8)
      })
      const copy = JSON.parse(
        JSON.stringify(
          await db.transaction(schema, (store) => store.getOrThrow('Team', 1, { include: { users: true } })),
        ),
      )
      copy.users[0].name = 'Lady'
      await db.transaction(schema, (store) => store.merge('Team', copy))
      await db.transaction(schema, (store) =>
        store.merge('User', { token: 'token2', name: 'Bob' }, { by: { User: 'token' } }),
      )
      expect([await stored('password'), await stored('token')]).toEqual([
        ['secret1', 'new'],
        [null, 'token2'],
      ])
      const names = await db.transaction(schema, async (store) =>
        (await store.find('User')).map(({ name }) => name),
      )
      expect(names).toEqual(['Lady', 'Bob'])
    })

    test('are ordered around when they are unique', async () => {
      const { db, stored } = await open(engine)
      await db.transaction(schema, async (store) => {
        const [first, second] = await store.find('User')
        await store.update(first!, { token: 'token2' })
        await store.update(second!, { token: 'token1' })
        await store.plan()
        expect(refusal(() => store.getState().read(first!, { password: true })).code).toBe('not-loaded')
      })
      expect(await stored('token')).toEqual(['token2', 'token1'])
      await db.transaction(schema, async (store) => {
        await store.delete((await store.getOrThrow('Team', 1, { include: { guests: true } })).guests[0]!)
        await store.dispatch(actions.update(store.getState().lookUp('Team', 1)!, { guests: [] }))
        await store.add('User', { id: 0, name: 'Cy', password: '', token: 'token1' })
      })
      expect(await stored('token')).toEqual(['token1', 'token2'])
    })
  },
)

describe('hidden columns', () => {
  test('expire with their object, and a recipe reads only what is loaded', async () => {
    const { db, query, stored } = await open()
    const [loaded, user] = await db.getOrThrow(createSession(schema), 'User', 1, {
      include: { logins: true },
    })
    expect(refusal(() => loaded.update(user, (draft) => void (draft.password += '!'))).code).toBe(
      'not-loaded',
    )
    const committed = await db.commit(loaded)
    await query('update person set logins = 20')
    const [again] = await db.get(committed, 'User', 1)
    expect(refusal(() => again.read(user, { logins: true })).code).toBe('not-loaded')
    await db.close(again)
    await db.transaction(schema, async (store) => {
      const held = await store.getOrThrow('User', 1, { include: { logins: true } })
      await store.dispatch(actions.expire(held))
      await store.update(held, (draft) => void draft.logins++)
    })
    expect(await stored('logins')).toEqual([21, 20])
  })

  test('go with a copy of their row', async () => {
    const { db, stored } = await open()
    await db.transaction(schema, async (store) => {
      const user = await store.getOrThrow('User', 2)
      await store.dispatch(actions.makeTransient(user))
      await store.update(user, { id: 3, token: null })
      await store.add(user)
    })
    expect(await stored('password')).toEqual(['secret1', 'secret2', 'secret2'])
  })

  test('are stored with a session only as an edit, or once they were included', async () => {
    const { db, stored } = await open()
    const [loaded, user] = await db.getOrThrow(createSession(schema), 'User', 1)
    const written = await db.commit(loaded.update(user, { password: 'second' }))
    expect(serialize(written)).not.toContain('second')
    const reopened = await db.commit(
      deserialize(schema, serialize(written.update(user, { password: 'third' }))),
    )
    expect(await stored('password')).toEqual(['third', 'secret2'])
    const [included] = await db.load(reopened, user, { token: true })
    expect(serialize(included)).not.toContain('third')
    expect(deserialize(schema, serialize(included)).read(user, { token: true }).token).toBe('token1')
    await db.close(included)
  })

  test('are named in a change set, which is applied only if it has what it writes', async () => {
    const { db, stored } = await open()
    const changed = async (patch: object, include: object = {}) => {
      const [session, user] = await db.getOrThrow(createSession(schema, { trackChanges: true }), 'User', 1, {
        include,
      })
      return changesOf(await db.commit(session.update(user, patch)))
    }
    const undo = (changes: Parameters<typeof invert>[0]) =>
      db.transaction(schema, (store) => store.dispatch(actions.applyChanges(invert(changes))))
    const renamed = await changed({ name: 'Lady' })
    expect(renamed).toMatchObject({ version: 1, rows: [{ before: ada }] })
    await undo(renamed)
    const blind = await changed({ password: 'second', logins: increment(1) })
    expect([blind.version, blind.rows]).toEqual([
      2,
      [{ entity: 'User', key: { id: 1 }, before: ada, after: ada, hidden: ['password', 'logins'] }],
    ])
    expect(await failureOf(undo(blind))).toMatchObject({ code: 'unsupported', attribute: 'password' })
    const seen = await changed({ password: 'third' }, { password: true })
    await undo(seen)
    expect(await stored('password')).toEqual(['second', 'secret2'])
    expect(await failureOf(undo(seen))).toMatchObject({ code: 'stale-data', attribute: 'password' })

    const added = changesOf(
      await db.commit(
        createSession(schema, { trackChanges: true }).add('User', { id: 3, name: 'Cy', password: 'secret3' }),
      ),
    )
    expect(JSON.stringify(added)).not.toContain('secret')
    await undo(added)
    expect(await stored('password')).toHaveLength(2)
  })

  test('stay out of a fixture that pages by them, or takes back a row in which they are NULL', async () => {
    const { db } = await open()
    const file = scratchFile()
    const run = async (mode: 'record' | 'replay') => {
      const fixture = await openFixture(file, { schema, mode, match: 'steps', database: () => db })
      const tracking = createSession(schema, { trackChanges: true })
      const added = await fixture.db.commit(tracking.add('User', { id: 3, name: 'Cy', password: 'secret3' }))
      await fixture.db.transaction(schema, async (store) => {
        await store.dispatch(actions.applyChanges(invert(changesOf(added))))
        await store.update(await store.getOrThrow('User', 1), { token: 'secret4' })
        expect(await store.find('User', { orderBy: 'password', after: { id: 1 } })).toHaveLength(1)
      })
      await fixture.close()
    }
    await run('record')
    expect(readFileSync(file, 'utf8')).not.toMatch(/secret|token2/)
    await run('replay')
  })

  test('stay out of a fixture unless a read includes them', async () => {
    const { db } = await open()
    const file = scratchFile()
    const work = (database: Database) =>
      database.transaction(schema, async (store) => {
        const users = await store.find('User', { where: { password: 'secret1' } })
        await store.update(users[0]!, { password: `secret${Math.random()}` })
        await store.add('User', { id: 3, name: 'Cy', password: 'secret3' })
        await store.flush()
        return [
          (await store.getOrThrow('User', 2, { include: { token: true } })).token,
          await store.find('User', { include: { logins: true } }),
        ]
      })
    const run = async (mode: 'record' | 'replay', match: 'steps' | 'writes') => {
      const fixture = await openFixture(file, { schema, mode, match, database: () => db })
      const result = await work(fixture.db)
      await fixture.close()
      return result
    }
    const recorded = await run('record', 'steps')
    expect(recorded[0]).toBe('token2')
    expect(readFileSync(file, 'utf8')).not.toContain('secret')
    expect(JSON.parse(readFileSync(file, 'utf8'))).toMatchObject({ version: 2, redacted: ['User.password'] })
    expect([await run('replay', 'steps'), await run('replay', 'writes')]).toEqual([recorded, recorded])
  })
})
