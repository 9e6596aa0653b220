// What a program may do, each time in a spelling of its own, and what that must do to the rows.
import assert from 'node:assert/strict'
import { createActions, deserialize, serialize } from 'varve'
import type { Random } from '../random.js'
import type { Rows, Tables, Value } from './tables.js'

/* eslint-disable @typescript-eslint/no-explicit-any -- the schema is made at run time */
type Loose = any

const sorted = (values: Iterable<number>): number[] => [...values].sort((a, b) => a - b)

export class Program {
  readonly log: string[] = []
  /** The spellings that were last written on purpose, or that nothing may change. */
  readonly handles = new Map<Value, string>()
  readonly emails = new Map<Value, string>()
  readonly #actions: Loose
  #count = 100
  store: Loose

  constructor(
    private readonly tables: Tables,
    private readonly rows: Rows,
    private readonly values: readonly Value[],
    private readonly random: Random,
  ) {
    this.#actions = createActions(tables.schema)
  }

  readonly spell = (value: Value): string => this.random.pick(this.tables.spellingsOf(value))

  #key(handle: string): object {
    return this.tables.isComposite ? { tenant: 1, handle } : { handle }
  }

  #some<T>(items: Iterable<T>): T[] {
    return this.random.shuffled([...items].filter(() => this.random.chance(0.5)))
  }

  #call(method: string, ...given: unknown[]): Promise<Loose> {
    this.log.push(`${method} ${JSON.stringify(given)}`)
    return this.store[method](...given)
  }

  #do(action: string, ...given: unknown[]): Promise<Loose> {
    this.log.push(`${action} ${JSON.stringify(given)}`)
    return this.store.dispatch(this.#actions[action](...given))
  }

  #get(key: Value, include: object = {}): Promise<Loose> {
    return this.#call('get', 'Person', this.#key(this.spell(key)), { include })
  }

  #include(): object {
    return Object.fromEntries(this.#some(['posts', 'tags', 'staff', 'boss']).map((name) => [name, true]))
  }

  #postsOf(key: Value): number[] {
    return sorted([...this.rows.posts].flatMap(([id, author]) => (author === key ? [id] : [])))
  }

  #staffOf(key: Value): Value[] {
    return sorted([...this.rows.people].flatMap(([other, { boss }]) => (boss === key ? [other] : [])))
  }

  #holderOfEmail(email: Value): Value | undefined {
    return [...this.rows.people].find(([, person]) => person.email === email)?.[0]
  }

  /** False for an object that a stream has pruned. */
  #wasDeleted(object: Loose): boolean {
    try {
      return this.store.getState().wasDeleted(object)
    } catch (error) {
      if ((error as { code?: string }).code === 'unknown-ref') return false
      throw error
    }
  }

  /** Checks all that was read of some people, and that those are the expected ones. */
  #expect(read: Loose[], keys: Iterable<Value>): void {
    const valuesIn = (objects: Loose[], name: string) =>
      sorted(objects.map((each) => this.tables.valueOf(each[name])))
    assert.deepEqual(valuesIn(read, 'handle'), sorted(keys), 'the people')
    for (const { handle, name, posts, tags, staff, boss } of read) {
      const key = this.tables.valueOf(handle)
      const person = this.rows.people.get(key)!
      assert.equal(name, person.name)
      if (posts) assert.deepEqual(sorted(posts.map(({ id }: Loose) => id)), this.#postsOf(key), 'the posts')
      if (tags) assert.deepEqual(valuesIn(tags, 'label'), sorted(person.tags), 'the tags')
      // A flush leaves a deleted member in a collection that is loaded.
      const present = staff?.filter((each: Loose) => !this.#wasDeleted(each))
      if (staff) assert.deepEqual(valuesIn(present, 'handle'), this.#staffOf(key), 'the staff')
      if (boss !== undefined) assert.equal(boss && this.tables.valueOf(boss.handle), person.boss, 'the boss')
    }
  }

  /** No row has two objects. */
  checkSession(): void {
    const session = this.store.getState()
    for (const [entity, name] of [
      ['Person', 'handle'],
      ['Tag', 'label'],
    ] as const) {
      const held = session.readAll(entity).map((each: Loose) => this.tables.valueOf(each[name]))
      assert.equal(new Set(held).size, held.length, `two objects for one ${entity}`)
    }
  }

  #create(key: Value, handle: string, name: string): void {
    this.rows.people.set(key, { name, email: null, boss: null, tags: new Set() })
    this.handles.set(key, handle)
  }

  #remove(key: Value): void {
    for (const other of this.#staffOf(key)) this.#remove(other)
    for (const id of this.#postsOf(key)) this.rows.posts.delete(id)
    for (const map of [this.rows.people, this.handles, this.emails]) map.delete(key)
  }

  /** Runs one step, and flushes it. */
  async step(): Promise<void> {
    const { rows, random, spell } = this
    const key = random.pick(this.values)
    const other = random.pick(this.values)
    const [person, name] = [rows.people.get(key), `n${this.#count++}`]
    const ifThere = (keys: readonly Value[]): Value[] => keys.filter((each) => rows.people.has(each))
    const steps: (() => Promise<unknown>)[] = [
      async () => this.#expect([(await this.#get(key, this.#include())) ?? []].flat(), ifThere([key])),
      async () =>
        this.#expect(await this.#call('find', 'Person', { include: this.#include() }), rows.people.keys()),
      async () => {
        const found = await this.#call('find', 'Person', {
          where: { email: spell(key) },
          include: this.#include(),
        })
        this.#expect(found, [this.#holderOfEmail(key) ?? []].flat())
      },
      async () => {
        const posts = await this.#call(
          'find',
          'Post',
          random.chance(0.5) ? { include: { author: true } } : {},
        )
        assert.deepEqual(
          posts.map(({ id }: Loose) => id),
          sorted(rows.posts.keys()),
        )
        for (const { id, author } of posts)
          if (author !== undefined) this.#expect([author], [rows.posts.get(id)!])
      },
      async () => {
        const keys = [key, other, key]
        const given = keys.map((each) => this.#key(spell(each)))
        this.#expect(await this.#call('track', 'Person', given, { include: this.#include() }), ifThere(keys))
      },
      async () => {
        const options = { batchSize: random.between(1, 2), include: this.#include() }
        const read = []
        for await (const batch of await this.#call('stream', 'Person', options))
          if (read.push(...batch) > 20) break
        this.#expect(read, rows.people.keys())
      },
      async () => {
        const [handle, posts, tags] = [spell(key), this.#some(rows.posts.keys()), this.#some(this.values)]
        // A form sends a post back as it was read.
        const read = random.chance(0.3) ? await this.#call('find', 'Post') : []
        const asRead = (id: number) =>
          read.find((post: Loose) => post.id === id && rows.posts.get(id) === key)
        await this.#do('merge', 'Person', {
          ...this.#key(handle),
          name,
          posts: posts.map((id) => ({ id, authorHandle: asRead(id)?.authorHandle })),
          tags: tags.map((tag) => ({ label: spell(tag) })),
        })
        if (person === undefined) this.#create(key, handle, name)
        Object.assign(rows.people.get(key)!, { name, tags: new Set(tags) })
        for (const id of this.#postsOf(key)) rows.posts.delete(id)
        for (const id of posts) rows.posts.set(id, key)
        for (const tag of tags) rows.tags.add(tag)
      },
      async () => {
        const keys = [key, other, key]
        const data = keys.map((each) => ({ ...this.#key(spell(each)), name }))
        await this.#do('mergeAll', 'Person', data)
        keys.forEach((each, at) => {
          if (rows.people.has(each)) rows.people.get(each)!.name = name
          else this.#create(each, (data[at] as Loose).handle, name)
        })
      },
      async () => {
        const [holder, email] = [this.#holderOfEmail(key), spell(key)]
        if (holder === undefined) return
        await this.#do('merge', 'Person', { email, name }, { by: { Person: 'email' } })
        rows.people.get(holder)!.name = name
        this.emails.set(holder, email)
      },
      async () => {
        if (person !== undefined) return
        const handle = spell(key)
        await this.#do('add', 'Person', { handle, name })
        this.#create(key, handle, name)
      },
    ]
    const stepsWithPerson: (() => Promise<unknown>)[] = [
      async () => {
        // Under an allow list, a post is its author's own however it spells her, and another's is not.
        const kept = this.#some(this.#postsOf(key))
        const foreign = [...rows.posts].find(([, author]) => author !== key)?.[0]
        const merge = (ids: number[]) =>
          this.#do(
            'merge',
            'Person',
            { ...this.#key(spell(key)), posts: ids.map((id) => ({ id })) },
            { allow: { posts: {} } },
          )
        if (foreign !== undefined && random.chance(0.3))
          return assert.rejects(merge([foreign]), { code: 'not-allowed' })
        await merge(kept)
        for (const id of this.#postsOf(key)) if (!kept.includes(id)) rows.posts.delete(id)
      },
      async () => this.#expect([await this.#call('refresh', await this.#get(key))], [key]),
      async () => {
        await this.#do('delete', await this.#get(key, this.#include()))
        this.#remove(key)
      },
      async () => {
        // A new row takes the key and the unique value of one that goes in the same flush.
        const [handle, email] = [spell(key), person!.email === null ? null : spell(person!.email)]
        await this.#do('delete', await this.#get(key, this.#include()))
        await this.#do('add', 'Person', { handle, name, email })
        this.#remove(key)
        this.#create(key, handle, name)
        rows.people.get(key)!.email = person!.email
      },
      async () => {
        const id = this.#count++
        await this.#do('add', 'Post', { id, authorHandle: spell(key) })
        rows.posts.set(id, key)
      },
      async () => {
        if (rows.posts.size === 0) return
        const id = random.pick([...rows.posts.keys()])
        await this.#do('update', await this.#call('get', 'Post', id), { authorHandle: spell(key) })
        rows.posts.set(id, key)
      },
      async () => {
        // Takes an email, perhaps from another person, and perhaps its own in another spelling.
        const [holder, email] = [this.#holderOfEmail(other), spell(other)]
        const [taker, giver] = [
          await this.#get(key),
          holder === undefined || holder === key ? undefined : await this.#get(holder),
        ]
        await this.#do('update', taker, { email })
        if (giver !== undefined) {
          await this.#do('update', giver, { email: null })
          rows.people.get(holder!)!.email = null
          this.emails.delete(holder!)
        }
        person!.email = other
        this.emails.set(key, email)
      },
      async () => {
        // A new key, or the same in another spelling. The link to a boss does not cascade.
        if ((other !== key && rows.people.has(other)) || this.#staffOf(key).length > 0) return
        const handle = spell(other)
        await this.#do('update', await this.#get(key, this.#include()), { handle })
        for (const id of this.#postsOf(key)) rows.posts.set(id, other)
        for (const map of [rows.people, this.handles, this.emails]) map.delete(key)
        rows.people.set(other, person!)
        this.handles.set(other, handle)
      },
    ]
    await random.pick(person === undefined ? steps : [...steps, ...stepsWithPerson])()
    await this.#call('flush')
  }

  /** Runs a step inside a savepoint, and takes it back. */
  async stepBack(): Promise<void> {
    const parts = [this.rows.people, this.rows.posts, this.handles, this.emails] as Map<unknown, unknown>[]
    const [maps, tags] = structuredClone([parts, this.rows.tags] as const)
    await this.#call('savepoint')
    await this.step()
    await this.#call('rollbackSavepoint')
    for (const part of [...parts, this.rows.tags]) part.clear()
    maps.forEach((map, at) => map.forEach((value, key) => parts[at]!.set(key, value)))
    for (const tag of tags) this.rows.tags.add(tag)
  }

  /** The session as another process would get it. */
  carried(): Loose {
    this.log.push('serialize')
    return deserialize(this.tables.schema, serialize(this.store.getState()))
  }
}
