import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Kysely, PostgresDialect, sql } from 'kysely'
import pg from 'pg'
import { createActions, ref } from 'varve'
import { compareSchema, connect, guardPool } from 'varve/kysely'
import { afterAll, beforeAll, describe, expect, inject, it, vi } from 'vitest'
import { freePort, LOOPBACK } from '../../../test/support/host.js'
import { createPostgresDatabase, runOnPostgres } from '../../../test/support/postgres.js'
import { introspectCommand } from '../src/introspect/command.js'
import { typeErrors } from './introspect-type-check.js'

// The module is written while the tests run, so its types are checked by a test and not known here.
// eslint-disable-next-line @typescript-eslint/no-explicit-any
type Untyped = any

const folder = mkdtempSync(join(tmpdir(), 'varve-introspect-'))
const file = join(folder, 'db', 'schema.mts')
let url: string
let kysely: Kysely<unknown>
let schema: Untyped
let actions: Untyped
let source: string
let report: string

async function introspect(...args: string[]): Promise<{ code: number; stdout: string; stderr: string }> {
  const out = vi.spyOn(process.stdout, 'write').mockImplementation(() => true)
  const err = vi.spyOn(console, 'error').mockImplementation(() => undefined)
  try {
    const code = await introspectCommand(args)
    return { code, stdout: out.mock.calls.join(''), stderr: err.mock.calls.join('\n') }
  } finally {
    vi.restoreAllMocks()
  }
}

const query = async (text: string): Promise<Untyped[]> => (await sql.raw(text).execute(kysely)).rows
const inStore = (work: (store: Untyped) => unknown): Promise<Untyped> =>
  connect(kysely).transaction(schema, work)

/** Commits a new object, and returns it as the flush left it. */
function insert(entity: string, data: object): Promise<Untyped> {
  return inStore(async (store) => {
    const object = ref(entity)
    await store.dispatch(actions.add(object, data))
    return (await store.flush()).read(object)
  })
}

function edit(entity: string, key: unknown, action: (object: Untyped) => unknown): Promise<unknown> {
  return inStore(async (store) => store.dispatch(action(await store.get(entity, key))))
}

beforeAll(async () => {
  url = await createPostgresDatabase(inject('postgresUrl'))
  await runOnPostgres(url, readFileSync(new URL('introspect-awkward.sql', import.meta.url), 'utf8'))
  kysely = new Kysely({
    dialect: new PostgresDialect({ pool: guardPool(new pg.Pool({ connectionString: url })) }),
  })
  const { code, stderr } = await introspect(
    url,
    '--out',
    file,
    '--schema',
    'public',
    '--schema',
    'Other Side',
  )
  expect(code, stderr).toBe(0)
  ;[source, report] = [readFileSync(file, 'utf8'), stderr]
  schema = (await import(file)).schema
  actions = createActions(schema)
})

afterAll(async () => {
  await kysely.destroy()
  rmSync(folder, { recursive: true })
})

describe('the module', () => {
  it('type-checks, and gives its users real types', () => {
    const use = join(folder, 'db', 'use.mts')
    writeFileSync(
      use,
      `import { createSession, type Read } from 'varve'
      import { schema } from './schema.mjs'
      createSession(schema).add('OrderDetail', { select: 'x', 名前: 'y' })
      export const id = (post: Read<typeof schema, 'Post', { author: true }>): bigint => post.author.id
      // @ts-expect-error a label that the enum lacks
      createSession(schema).add('EveryType', { mood: 'glum' })
      // @ts-expect-error a required column is missing
      createSession(schema).add('OrderDetail', {})`,
    )
    expect(typeErrors([file, use])).toEqual([])
  })

  it('has no difference from its database', async () => {
    expect(await compareSchema(kysely, schema)).toEqual([])
  })

  it('is the same on standard output', async () => {
    expect((await introspect(url, '--schema', 'Other Side', '--schema', 'public')).stdout).toBe(source)
  })

  it('has one entity for each table with a key, but none for a partition or a pure join table', () => {
    expect([...source.matchAll(/^ {2}(\w+): entity/gm)].map(([, name]) => name).sort()).toEqual(
      `ABcdef Avatar Booking Box Category City Couple Currency Event EventNote EveryType Frame Like Oddity OrderDetail
      OtherSideUser Post Profile Seat Shelf Staff Store Switch Table User Users`.split(/\s+/),
    )
  })

  it('has a view for each view, which can be read', async () => {
    expect([...source.matchAll(/^ {2}(\w+): view/gm)].map(([, name]) => name)).toEqual([
      'ActiveUser',
      'UserCount',
    ])
    expect(await connect(kysely).transaction(schema, (store) => store.find('UserCount'))).toEqual([
      { count: 0n },
    ])
  })

  it.each([
    'public.active_users: a view, whose key (id) is a guess',
    'public.user_count: a materialized view, whose key (count) is a guess',
    'public."log\\n*/ lines": no primary key',
    'public.capitals: no primary key',
    'public.cities: mapped, but it also shows the rows of tables that inherit',
    'public.documents: its primary key is JSON or an array',

    'public.posts: the foreign key again (author_id) repeats posts_author_id_fkey',
    'public.events: constraints that only its partitions have',
    'public.oddities: the foreign key oddities_twice_twice_fkey (twice, twice) is no relation',
    'public.bookings: no_overlap is an exclusion constraint',
  ])('lists in itself and on standard error: %s', (note) => {
    expect(source).toContain(note)
    expect(report).toContain(note)
  })

  it('covers the current schema by default, and lists what lies in others', async () => {
    const { stdout } = await introspect(url)
    expect(stdout).not.toContain('OtherSideUser')
    expect(stdout).toContain('"Other Side": another schema')
    expect(stdout).toContain(
      '(outsider_id) is no relation: "Other Side".user is in a schema that was not read',
    )
  })
})

describe('a session on the module', () => {
  it('writes columns with awkward names, and reads back what the database gives', async () => {
    const given = { select: 's', _2fa: true, price: '1.50', proto: 'p', constructor_: 'c', toString_: 't' }
    const more = { userId: 1, userId2: 2, column: 3, 名前: 'n', größe: 4, addressLine1: 'a' }
    const added = await insert('OrderDetail', { ...given, ...more })
    expect(added).toEqual({
      ...given,
      ...more,
      orderId: 1,
      ticket: 1n,
      doubled: '3.00',
      aBC: 'it\'s */ `x` ${y} \\ \n"z"',
    })
    await edit('OrderDetail', 1, (order) => actions.update(order, { price: 2, aBC: 'new' }))
    expect(await query('select "a""b.c" as a, doubled, user_id, "userId", "%" from "Order Details"')).toEqual(
      [{ a: 'new', doubled: '4.00', user_id: 1, userId: 2, '%': 3 }],
    )
  })

  it('copies a value of every type unchanged, in single rows and in batches', async () => {
    await query(String.raw`insert into every_type values (default,
      -3, 9007199254740993, 0.1, 1.230, 1200, 'ab', 'x', 12.34, '1 year 2 days', '3 days 00:00:01.5', '10:00:00.123',
      '10:00+02', '2024-03-10 09:30:00.123', '2024-03-10 09:30:00.345001Z', '2024-03-10', '{"b":[1]}', '"text"',
      '\x005cff', gen_random_uuid(), 'a:1 b:2', '10.0.0.0/8', '1010', '101', '<a b="c"/>', '(1,2)', '[1,5)',
      'Mixed@example.com', '"a b"=>"c"', 'a.b', null, 'it''s "fine"', '{"","NULL",NULL,"back\\slash"}',
      'a', '{a,b}', 'short', '{one,two}', 2000, '{1,2}', '{"{1,2}","{3}"}', '{{1,2},{3,4}}', '{a,"b c"}', '{ab,c}',
      '{"1 day"}', '{2024-03-10}', array['{"a": 1}'::jsonb], array[(1, 'x, y')::pair])`)
    await inStore(async (store) => {
      const { id, ...values } = await store.get('EveryType', 1)
      for (const count of [1, 2]) {
        await store.dispatch(actions.addAll('EveryType', Array(count).fill(values)))
        await store.flush()
        await store.dispatch(actions.addAll('EveryType', Array(count).fill({})))
        const blanks = await store.find('EveryType', { where: { small: null } })
        for (const blank of blanks) await store.dispatch(actions.update(blank, values))
        await store.flush()
      }
      expect(id).toBe(1)
    })
    expect(await query("select count(*)::int from every_type t group by to_jsonb(t) - 'id'")).toEqual([
      { count: 7 },
    ])
  })

  it('edits different columns of several rows beside a NOT NULL domain', async () => {
    await query('insert into switches values (1), (2)')
    await inStore((store) =>
      store.dispatch(
        actions.mergeAll('Switch', [
          { id: 1, label: 'one' },
          { id: 2, isOn: true },
        ]),
      ),
    )
    expect(await query('select label, is_on from switches order by id')).toEqual([
      { label: 'one', is_on: false },
      { label: null, is_on: true },
    ])
  })

  it('writes a batch of a type whose arrays have another delimiter', async () => {
    const frames = [
      { id: 1, area: '(1,1),(0,0)' },
      { id: 2, area: '(2,2),(0,0)' },
    ]
    await inStore((store) => store.dispatch(actions.addAll('Frame', frames)))
    expect(await query('select id, area::text from frames order by id')).toEqual(frames)
  })

  it('writes a batch of a composite type', async () => {
    const couples = [
      { id: 1, couple: '(1,"x y")', label: 'a' },
      { id: 2, couple: '(2,)', label: 'b' },
    ]
    await inStore((store) => store.dispatch(actions.addAll('Couple', couples)))
    expect(await query('select id, couple::text, label from couples order by id')).toEqual(couples)
  })

  it('writes and loads a graph over every kind of relation', async () => {
    const { id } = await insert('Users', {
      email: 'graph@example.com',
      profile: { bio: 'b', avatar: {} },
      children: [{ email: 'child@example.com' }],
      followers: [{ email: 'follower@example.com' }],
      friends: [{ email: 'friend@example.com' }],
      categories: [{ code: 'joined' }],
      postsByAuthor: [{ slug: 'hello', category: { code: 'news' }, outsider: { mood: 'ok', class: 'b' } }],
      events: [{ day: '2019-01-01', eventNotes: [{}] }, { day: '2024-01-01' }],
    })
    const include = {
      profile: { avatar: true },
      children: true,
      followers: { followees: true },
      friends: { friendOf: true },
      categories: true,
      postsByAuthor: { category: true, outsider: true },
      events: { eventNotes: true },
    }
    expect(await inStore((store) => store.get('Users', id, { include }))).toMatchObject({
      profile: { bio: 'b', avatar: { profileId: id } },
      children: [{ parentId: id }],
      followers: [{ email: 'follower@example.com', followees: [{ id }] }],
      friends: [{ email: 'friend@example.com', friendOf: [{ id }] }],
      categories: [{ code: 'joined' }],
      postsByAuthor: [{ search: "'hello':1", category: { code: 'news' }, outsider: { mood: 'ok' } }],
      events: [{ eventNotes: [{ eventDay: '2019-01-01' }] }, { eventNotes: [] }],
    })
    expect(await query('select followee_id from follows')).toEqual([{ followee_id: String(id) }])
    expect(await query('select day::text from events_old')).toEqual([{ day: '2019-01-01' }])
  })

  it('looks for the children of a key that their narrower column cannot hold', async () => {
    await query("insert into users (id, email) values (9000000000, 'wide@example.com')")
    const include = { profile: true, postsByAuthor: true, categories: true }
    expect(await inStore((store) => store.get('Users', 9000000000n, { include }))).toMatchObject({
      profile: null,
      postsByAuthor: [],
      categories: [],
    })
  })

  it('deletes as SQL does: cascades, sets NULL, or refuses', async () => {
    const { id } = await insert('Users', {
      email: 'gone@example.com',
      children: [{ email: 'left@example.com' }],
      postsByAuthor: [{ slug: 'gone' }],
      followers: [{ email: 'fan@example.com' }],
    })
    const kept = await insert('Post', { author: { email: 'other@example.com' }, createdBy: id })
    await expect(edit('Users', id, actions.delete)).rejects.toThrow(/posts_created_by_fkey/)
    await edit('Post', kept.id, actions.delete)
    await edit('Users', id, actions.delete)
    expect(await query("select 1 from posts where slug = 'gone'")).toEqual([])
    expect(await query("select parent_id from users where email = 'left@example.com'")).toEqual([
      { parent_id: null },
    ])
  })

  it('follows a composite key whose foreign key lists its columns in another order', async () => {
    await insert('Shelf', { room: 'attic', position: 1, boxes: [{}] })
    await edit('Shelf', { room: 'attic', position: 1 }, (shelf) => actions.update(shelf, { position: 2 }))
    expect(await query('select shelf_room, shelf_position from boxes')).toEqual([
      { shelf_room: 'attic', shelf_position: 2 },
    ])
  })

  it('uses deferrable constraints for a cycle and for a swap', async () => {
    await inStore(async (store) => {
      await store.dispatch(actions.add('Store', { id: 5, managerId: 7 }))
      await store.dispatch(actions.add('Staff', { id: 7, storeId: 5 }))
      await store.dispatch(
        actions.addAll('Seat', [
          { id: 1, place: 1 },
          { id: 2, place: 2 },
        ]),
      )
      await store.flush()
      await store.dispatch(
        actions.mergeAll('Seat', [
          { id: 1, place: 2 },
          { id: 2, place: 1 },
        ]),
      )
    })
    expect(await query('select manager_id from stores')).toEqual([{ manager_id: 7 }])
    expect(await query('select place from seats order by id')).toEqual([{ place: 2 }, { place: 1 }])
  })

  it('takes unique NOT NULL columns for a missing primary key', async () => {
    await insert('Currency', { code: 'XT' })
    await edit('Currency', 'XT', (currency) => actions.update(currency, { name: 'Test' }))
    expect(await query('select code, name from currencies')).toEqual([{ code: 'XT ', name: 'Test' }])
  })
})

describe('the command', () => {
  it.each([[[]], [['mysql://host/db']], [['postgres://a/b', 'more']], [['postgres://a/b', '--force']]])(
    'exits with 2 for the arguments %j',
    async (args) =>
      expect(await introspect(...args)).toMatchObject({ code: 2, stderr: expect.stringContaining('Usage:') }),
  )

  it('names a schema that does not exist, and writes no file', async () => {
    const out = join(folder, 'none.ts')
    const { code, stderr } = await introspect(url, '--schema', 'pubilc', '--out', out)
    expect([code, existsSync(out)]).toEqual([1, false])
    expect(stderr).toContain("no schema 'pubilc'. Did you mean 'public'?")
  })

  it('fails on a database with no tables', async () => {
    const { code, stderr } = await introspect(await createPostgresDatabase(inject('postgresUrl')))
    expect([code, stderr]).toEqual([1, expect.stringContaining("There are no tables in 'public'")])
  })

  it('never prints a password', async () => {
    const closed = `postgres://someone:hidden@${LOOPBACK}:${await freePort()}/db`
    const wrong = Object.assign(new URL(url), { password: 'hidden' }).href
    for (const args of [[closed], [wrong], [`--${closed}`], [url, '--schema', closed]]) {
      const { code, stderr } = await introspect(...args)
      expect(code).not.toBe(0)
      expect(stderr).not.toContain('hidden')
    }
    expect(source + report).not.toContain(new URL(url).password)
  })
})
