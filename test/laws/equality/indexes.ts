// A unique index that ignores case, also a partial one and one within a scope. The index itself says which logins are one.
import assert from 'node:assert/strict'
import { type Kysely, sql } from 'kysely'
import { createSession, defineSchema, entity, integer, text, timestamptz } from 'varve'
import { connect, createTables } from 'varve/kysely'
import type { AnyTables } from '../../support/engines.js'
import type { Random } from '../random.js'

const LOGINS = [
  'ada',
  'Ada',
  'ADA',
  'adá',
  'ADÁ',
  'bob',
  'BOB',
  'bob ',
  'øl',
  'ØL',
  'straße',
  'STRASSE',
  'İz',
  'iz',
  'IZ',
]
const [OWN_SITE, OTHER_SITE] = [1, 2]

interface Member {
  /** Equal logins have the same number. */
  value: number
  /** Undefined where any of several that were given may be stored. */
  login: string | undefined
  isLive: boolean
}

function schemaOf(table: string, isSoft: boolean, isScoped: boolean) {
  const fields = {
    id: integer().primaryKey().generated(),
    site: integer(),
    login: text({ length: 20 }).nullable(),
    /** Each write gives a new one, so it names the row. */
    mark: integer(),
    deletedAt: timestamptz().nullable(),
  }
  const index = { columns: ['site', 'login'], ignoreCase: true } as const
  return defineSchema({
    Member: entity(table, fields, {
      unique: [isSoft ? { ...index, where: { deletedAt: null } } : index],
      ...(isSoft && { softDelete: 'deletedAt' as const }),
      ...(isScoped && { scope: ['site'] }),
    }),
  })
}

export class IndexedTable {
  readonly #schema: ReturnType<typeof schemaOf>
  readonly #values = new Map<string, number>()

  constructor(
    private readonly kysely: Kysely<AnyTables>,
    private readonly table: string,
    private readonly isSoft: boolean,
    private readonly isScoped: boolean,
  ) {
    this.#schema = schemaOf(table, isSoft, isScoped)
  }

  #insert(site: number, login: string, mark: number): Promise<unknown> {
    return this.kysely.insertInto(this.table).values({ site, login, mark }).execute()
  }

  #empty(): Promise<unknown> {
    return sql`delete from ${sql.table(this.table)}`.execute(this.kysely)
  }

  async create(): Promise<this> {
    await createTables(this.kysely, this.#schema)
    for (const [value, first] of LOGINS.entries()) {
      if (this.#values.has(first)) continue
      for (const login of LOGINS.slice(value)) {
        await this.#empty()
        await this.#insert(OWN_SITE, first, 0)
        await this.#insert(OWN_SITE, login, 0).catch(() => this.#values.set(login, value))
      }
    }
    assert.equal(this.#values.get('ADA'), this.#values.get('ada'))
    return this
  }

  async check(random: Random): Promise<void> {
    const { isSoft, isScoped } = this
    const values = [...new Set(Array.from({ length: 5 }, () => this.#values.get(random.pick(LOGINS))!))]
    const spell = (value: number) => random.pick(LOGINS.filter((login) => this.#values.get(login) === value))
    const some = <T>(items: Iterable<T>) => random.shuffled([...items].filter(() => random.chance(0.6)))
    const members = new Map<number, Member>()
    const live = () => [...members].filter(([, { isLive }]) => isLive)
    const holderOf = (value: number) => live().find(([, member]) => member.value === value)?.[0]
    const log: string[] = []
    let marks = 0
    /** Notes a write, and gives its data. */
    const write = (
      call: string,
      old: number | undefined,
      value: number,
      stored?: (given: string) => string | undefined,
    ) => {
      const [login, mark] = [spell(value), ++marks]
      log.push(`${call} ${old ?? 'new'} → ${mark} ${JSON.stringify(login)}`)
      members.delete(old!)
      members.set(mark, { value, login: stored ? stored(login) : login, isLive: true })
      return { site: OWN_SITE, login, mark }
    }

    await this.#empty()
    for (const value of values) await this.#insert(OTHER_SITE, spell(value), 0)
    for (const { site, login, mark } of some(values).map((value) => write('stored', undefined, value)))
      await this.#insert(site, login, mark)

    const session = createSession(this.#schema, isScoped ? { scope: { site: OWN_SITE } } : {})
    const store = connect(this.kysely).open(session)
    const by = isScoped && random.chance(0.5) ? (['login'] as const) : (['site', 'login'] as const)
    const read = async () =>
      new Map((await store.find('Member', { withDeleted: true })).map((row) => [row.mark, row]))
    const remove = (mark: number, rows: Awaited<ReturnType<typeof read>>) => {
      log.push(`delete ${mark}`)
      if (isSoft) members.get(mark)!.isLive = false
      else members.delete(mark)
      return store.delete(rows.get(mark)!)
    }
    const steps = {
      /** Some rows give up their logins, and they, new rows and restored ones take those that are free. */
      async handOver() {
        const rows = await read()
        const [giving, gone] = [some(live()), some(members).filter(([, { isLive }]) => !isLive)]
        const kept = live().filter(([mark]) => !giving.some(([other]) => other === mark))
        const free = new Set(
          random.shuffled(values).filter((value) => kept.every(([, each]) => each.value !== value)),
        )
        const take = () => [...free].find((value) => free.delete(value))
        for (const [mark, member] of gone.filter(([, { value }]) => free.delete(value))) {
          log.push(`restore ${mark}`)
          member.isLive = true
          await store.restore(rows.get(mark)!)
        }
        for (const [mark] of giving) {
          const value = random.chance(0.3) ? undefined : take()
          if (value === undefined) await remove(mark, rows)
          else await store.update(rows.get(mark)!, write('update', mark, value))
        }
        for (const value of some(free)) await store.add('Member', write('add', undefined, value))
      },
      async upsert() {
        if (random.chance(0.3) && live().length > 0) await remove(random.pick(live())[0], await read())
        const data = some([...values, ...values]).map((value, _, all) => {
          const held = members.get(holderOf(value)!)
          const isOnce = all.indexOf(value) === all.lastIndexOf(value)
          return write('upsert', holderOf(value), value, (given) =>
            held ? held.login : isOnce ? given : undefined,
          )
        })
        await store.upsertAll('Member', data, { by })
      },
      async merge() {
        const data = some(values).map((value) => write('merge', holderOf(value), value))
        await store.mergeAll('Member', data, { by: { Member: by } })
      },
    }
    try {
      for (let left = random.between(1, 4); left > 0; left--) {
        await random.pick([steps.handOver, steps.handOver, steps.upsert, steps.merge])()
        log.push('flush')
        await (random.chance(0.3) ? store.commit() : store.flush())
      }
      await store.commit()
      const rows = await this.kysely
        .selectFrom(this.table)
        .select(['site', 'login', 'mark', 'deleted_at'])
        .execute()
      const own = rows.filter(({ site }) => site === OWN_SITE)
      const found = own.map(({ login, mark, deleted_at }): [number, Member] => [
        mark as number,
        {
          value: this.#values.get(login as string)!,
          login: members.get(mark as number)?.login && (login as string),
          isLive: deleted_at === null,
        },
      ])
      assert.deepEqual(new Map(found), members)
      assert.deepEqual(
        rows.filter(({ site }) => site === OTHER_SITE).map(({ mark }) => mark),
        values.map(() => 0),
      )
    } catch (cause) {
      throw new Error([this.table, ...log, (cause as Error).message].join('\n'), { cause })
    } finally {
      await store.close()
    }
  }
}
