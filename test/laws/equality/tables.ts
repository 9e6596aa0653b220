// The tables of one key type, and what the database's own `=` says of its values.
import { type Kysely, sql } from 'kysely'
import { belongsTo, defineSchema, entity, hasMany, integer, manyToMany, type Schema, text } from 'varve'
import type { AnyTables } from '../../support/engines.js'
import type { KeyType } from './types.js'

/** Equal values have the same number. */
export type Value = number

export interface Person {
  name: string
  email: Value | null
  boss: Value | null
  tags: Set<Value>
}

export interface Rows {
  readonly people: Map<Value, Person>
  /** The author of each post. */
  readonly posts: Map<number, Value>
  readonly tags: Set<Value>
}

const quoted = (value: string | null): string =>
  value === null ? 'null' : `'${value.replaceAll("'", "''")}'`

/** With `isComposite`, a person's key is a tenant and a handle. */
export class Tables {
  readonly schema: Schema
  readonly #values = new Map<string, Value>()
  readonly #stored = new Map<string, string>()

  constructor(
    private readonly kysely: Kysely<AnyTables>,
    readonly type: KeyType,
    readonly isComposite: boolean,
    private readonly prefix: string,
  ) {
    const key = type.declared === undefined ? text() : text().sqlType(type.declared)
    const referring = type.referring === undefined ? key : text()
    const inTenant = (name: string): string[] => (isComposite ? ['tenant', name] : [name])
    this.schema = defineSchema({
      Person: entity(`${prefix}person`, {
        tenant: isComposite ? integer().default(1).primaryKey() : integer().default(1),
        handle: key.primaryKey(),
        name: text(),
        email: key.nullable().unique(),
        bossHandle: referring.nullable(),
        boss: belongsTo('Person', { foreignKey: inTenant('bossHandle') }),
        staff: hasMany('Person', { inverse: 'boss', cascade: ['all'] }),
        posts: hasMany('Post', { inverse: 'author', cascade: ['all', 'delete-orphan'] }),
        tags: manyToMany('Tag', {
          through: `${prefix}tagged`,
          ownKey: inTenant('handle'),
          targetKey: 'label',
        }),
      }),
      Post: entity(`${prefix}post`, {
        id: integer().primaryKey(),
        tenant: integer().default(1),
        authorHandle: referring,
        author: belongsTo('Person', { foreignKey: inTenant('authorHandle') }),
      }),
      Tag: entity(`${prefix}tag`, { label: key.primaryKey() }),
    } as never) as Schema
  }

  /** `@` stands for the start of the tables' names. */
  async #run(text: string): Promise<Record<string, string | null>[]> {
    return (
      await sql.raw<Record<string, string | null>>(text.replaceAll('@', this.prefix)).execute(this.kysely)
    ).rows
  }

  /** A column as the database shows it, less the padding of a char(n). */
  #shown(column: string): string {
    const { engine, sql: type } = this.type
    if (engine === 'sqlite') return column
    return type.startsWith('char') ? `rtrim(${column})` : `nullif(concat(${column}), '')`
  }

  async create(): Promise<this> {
    const { sql: key, referring = key, values } = this.type
    const tenant = this.isComposite ? 'tenant, ' : ''
    const toPerson = (column: string): string =>
      `foreign key (${tenant}${column}) references @person (${tenant}handle)`
    for (const table of [
      `person (tenant int not null, handle ${key} not null, name text not null, email ${key} unique, boss_handle ${referring}, primary key (${tenant}handle), ${toPerson('boss_handle')})`,
      `post (id int primary key, tenant int not null, author_handle ${referring} not null, ${toPerson('author_handle')} on update cascade)`,
      `tag (label ${key} not null primary key)`,
      `tagged (tenant int not null default 1, handle ${referring} not null, label ${key} not null references @tag (label), primary key (handle, label), ${toPerson('handle')} on update cascade)`,
      `value (n int, v ${key})`,
    ])
      await this.#run(`create table @${table}`)
    await this.#run(
      `insert into @value values ${values.map((value, at) => `(${at}, ${quoted(value)})`).join(', ')}`,
    )
    for (const { n, first, shown } of await this.#run(
      `select a.n, (select min(b.n) from @value b where b.v = a.v) as "first", ${this.#shown('a.v')} as shown from @value a`,
    )) {
      this.#values.set(values[Number(n)]!, Number(first)).set(shown!, Number(first))
      this.#stored.set(values[Number(n)]!, shown!).set(shown!, shown!)
    }
    return this
  }

  valueOf(spelling: unknown): Value {
    const value = this.#values.get(spelling as string)
    if (value === undefined)
      throw new Error(`${JSON.stringify(spelling)} is not how the database or the caller spells any value`)
    return value
  }

  /** How the database shows a spelling once it has stored it. */
  stored(spelling: string): string {
    return this.#stored.get(spelling)!
  }

  spellingsOf(value: Value): string[] {
    return this.type.values.filter((spelling) => this.valueOf(spelling) === value)
  }

  /** Each value is spelt anew wherever it stands. People must come after their bosses. */
  async fill({ people, posts, tags }: Rows, spell: (value: Value) => string): Promise<void> {
    const any = (value: Value | null): string => quoted(value === null ? null : spell(value))
    const insert = async (table: string, rows: readonly string[]): Promise<unknown> =>
      rows.length > 0 && this.#run(`insert into @${table} values (${rows.join('), (')})`)
    await this.#run('update @person set boss_handle = null')
    for (const table of ['tagged', 'post', 'tag', 'person']) await this.#run(`delete from @${table}`)
    await insert(
      'person',
      [...people].map(
        ([key, { name, email, boss }]) => `1, ${any(key)}, '${name}', ${any(email)}, ${any(boss)}`,
      ),
    )
    await insert(
      'post',
      [...posts].map(([id, author]) => `${id}, 1, ${any(author)}`),
    )
    await insert('tag', [...tags].map(any))
    await insert(
      'tagged',
      [...people].flatMap(([key, person]) => [...person.tags].map((tag) => `1, ${any(key)}, ${any(tag)}`)),
    )
  }

  /** The rows, and how each person's handle and email are spelt. */
  async read(): Promise<Rows & { spelt: Map<Value, { handle: string; email: string | null }> }> {
    const select = (table: string, plain: string, ...columns: string[]) =>
      this.#run(
        `select ${plain}, ${columns.map((column) => `${this.#shown(column)} as ${column}`).join(', ')} from @${table}`,
      )
    const orNull = (spelling: unknown): Value | null => (spelling === null ? null : this.valueOf(spelling))
    const found = await select('person', 'name', 'handle', 'email', 'boss_handle')
    const people = new Map<Value, Person>(
      found.map((row) => [
        this.valueOf(row.handle),
        { name: row.name!, email: orNull(row.email), boss: orNull(row.boss_handle), tags: new Set() },
      ]),
    )
    for (const { handle, label } of await select('tagged', 'tenant', 'handle', 'label')) {
      const { tags } = people.get(this.valueOf(handle))!
      if (tags.size === tags.add(this.valueOf(label)).size) throw new Error('a join row is there twice')
    }
    return {
      people,
      posts: new Map(
        (await select('post', 'id', 'author_handle')).map((row) => [
          Number(row.id),
          this.valueOf(row.author_handle),
        ]),
      ),
      tags: new Set((await select('tag', '1 as one', 'label')).map(({ label }) => this.valueOf(label))),
      spelt: new Map(
        found.map(({ handle, email }) => [this.valueOf(handle), { handle: handle!, email: email ?? null }]),
      ),
    }
  }
}
