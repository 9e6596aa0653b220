// Random calls of one tenant's session. Their keys and values are as likely to be the other's as its own.
import type { Random } from '../random.js'
import { OTHER, OWN, type Row, SECRET } from './rows.js'
import { range, type Relation, type Table, type World } from './world.js'

/** The schema is made at run time, so the calls have no types. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type Loose = any

export interface Count {
  readonly table: string
  readonly count: number
  /** It counts rows with a secret name. */
  readonly isOfSecrets?: boolean
}

export class Caller {
  /** Each call so far, for the report of a failure. */
  readonly log: string[] = []
  /** The numbers of rows that the last call was told. */
  readonly counts: Count[] = []

  constructor(
    private readonly random: Random,
    private readonly world: World,
    private readonly store: Loose,
    /** Every body names the session's own tenant, so that it means the same to a session of all scopes. */
    private readonly isHonest = false,
  ) {}

  #call(name: string, ...given: unknown[]): Loose {
    const shown = given.map((each) =>
      JSON.stringify(each, (_, part) => (typeof part === 'function' ? 'function' : part)),
    )
    this.log.push(`${name}(${shown.join(', ')})`)
    return this.store[name](...given)
  }

  #some<T>(items: readonly T[], share: number): T[] {
    return items.filter(() => this.random.chance(share))
  }

  #tenant(): number {
    return this.isHonest || this.random.chance(0.85) ? OWN : OTHER
  }

  #id(): number {
    return 101 + this.random.pick([0, 1, 2, 0, 1, 2, 3, 4, 5, 6])
  }

  #key({ key }: Table): Row {
    return { id: this.#id(), ...(key.length > 1 && { tenant: this.#tenant() }) }
  }

  #include(table: Table, depth = 2): Row {
    const relations = depth === 0 ? [] : this.#some(table.relations, 0.4)
    const below = relations.map(({ name, target }) => [name, this.#include(target, depth - 1)])
    return { ...Object.fromEntries(below), ...(this.random.chance(0.2) && { note: true }) }
  }

  #withDeleted({ deletesSoftly }: Table): Row {
    return deletesSoftly && this.random.chance(0.5) ? { withDeleted: true } : {}
  }

  #values(table: Table, isNew: boolean): Row {
    const { random } = this
    const values: Row = { name: `name ${random.between(1, 9)}` }
    if (table.hasSubtypes && isNew) values['kind'] = random.pick(['a', 'a', 'b'])
    if (random.chance(0.1)) values['note'] = 'note'
    if (random.chance(0.3)) values['code'] = `code ${random.between(0, 8)}`
    if (table.isScoped && (this.isHonest || random.chance(0.1))) values['tenant'] = this.#tenant()
    for (const { from, columns, required, byCode } of this.world.references) {
      if (from !== table.name || !random.chance(isNew && required ? 0.9 : 0.3)) continue
      const isCleared = !required && random.chance(0.2)
      values[columns.at(-1)!] = isCleared ? null : byCode ? `code ${this.#id() - 101}` : this.#id()
      if (columns.length > 1 && columns[0] !== 'tenant' && random.chance(0.9))
        values[columns[0]!] = this.#tenant()
    }
    return values
  }

  #body(table: Table, isNew: boolean, depth = 2): Row {
    const { random } = this
    const isFresh = isNew ? random.chance(0.85) : random.chance(0.25)
    const fresh = table.generatesKeys ? {} : { id: random.between(107, 140) }
    const key = isFresh ? fresh : this.isHonest || random.chance(0.5) ? this.#key(table) : { id: this.#id() }
    if (!isFresh && !isNew && random.chance(0.3))
      return { ...key, ...(this.isHonest && table.isScoped && { tenant: OWN }) }
    const nested = (
      depth === 0 ? [] : this.#some(table.relations, 0.25).filter(({ target }) => !target.base)
    ).map(({ name, kind, target }) => {
      const one = (): Row => this.#body(target, isNew, depth - 1)
      const isList = kind === 'hasMany' || kind === 'manyToMany'
      return [name, isList ? range(random.between(0, 2)).map(one) : random.chance(0.2) ? null : one()]
    })
    return { ...key, ...this.#values(table, isFresh), ...Object.fromEntries(nested) }
  }

  #allow(table: Table, depth = 2): Row {
    const columns = this.world.references.flatMap(({ from, columns }) => (from === table.name ? columns : []))
    const rule = ({ target }: Relation): unknown =>
      depth === 0 || this.random.chance(0.3) ? true : { ...this.#allow(target, depth - 1), $adopt: true }
    return {
      ...Object.fromEntries(
        [
          'name',
          'code',
          ...(table.hasSubtypes ? ['kind'] : []),
          ...(table.isScoped ? ['tenant'] : []),
          ...columns,
        ].map((name) => [name, true]),
      ),
      ...Object.fromEntries(table.relations.map((relation) => [relation.name, rule(relation)])),
    }
  }

  /** An object that was read, or one whose row the session is merely told of. */
  async #object(table: Table): Promise<unknown> {
    const key = this.#key(table)
    const found =
      (this.isHonest || this.random.chance(0.8)) &&
      (await this.#call('get', table.name, key, {
        include: this.#include(table, 1),
        ...this.#withDeleted(table),
      }))
    if (found || this.isHonest) return found
    const told = { ...key, ...(table.hasSubtypes && { kind: 'a' }), ...(table.hasVersion && { version: 1 }) }
    return this.#call('merge', table.name, told, { load: false })
  }

  async #read(table: Table): Promise<unknown> {
    const { random, counts } = this
    const name = table.name + (table.hasSubtypes ? random.pick(['', 'a', 'b']) : '')
    const include = this.#include(table)
    const isSecret = (eb: Loose, row: Loose): unknown => eb(row.name, 'like', `${SECRET}%`)
    const lists = table.relations.filter(({ kind }) => kind === 'hasMany' || kind === 'manyToMany')
    const values = (_: unknown, row: Loose): Row =>
      Object.fromEntries(
        table.relations.flatMap((relation) => {
          const related = row[relation.name]
          if (!lists.includes(relation)) return [[`${relation.name}name`, related.name]]
          return [
            [`${relation.name}count`, related.count(isSecret)],
            [`${relation.name}list`, related.list({ limit: 2, include: {} })],
          ]
        }),
      )
    const reads = [
      () =>
        this.#call('get', name, this.#key(table), {
          include,
          ...(!table.base && random.chance(0.3) && { lock: 'update' }),
        }),
      () => this.#call('find', name, { include, orderBy: 'name', ...this.#withDeleted(table) }),
      () => this.#call('find', name, { orderBy: 'name', after: this.#key(table) }),
      () => this.#call('findOne', name, { where: { code: `code ${random.between(0, 5)}` }, include }),
      () =>
        this.#call(
          'track',
          name,
          range(3).map(() => this.#key(table)),
          { include },
        ),
      async () => this.#call('refresh', await this.#object(table)),
      async () => this.#call('load', await this.#object(table), include),
      async () =>
        counts.push({ table: table.name, count: await this.#call('count', name, this.#withDeleted(table)) }),
      async () =>
        counts.push({
          table: table.name,
          count: (await this.#call('page', name, { limit: 1, include })).total,
        }),
      async () => {
        const batches = []
        for await (const batch of this.#call('stream', name, { batchSize: 2, include })) batches.push(batch)
        return batches
      },
      async () => {
        const found = await this.#call('find', name, { include: { ...include, $values: values } })
        for (const row of found)
          for (const each of lists)
            counts.push({ table: each.target.name, count: row[`${each.name}count`], isOfSecrets: true })
        return found
      },
      async () => {
        for (const { name: relation } of lists) {
          const where = (_: unknown, row: Loose): unknown => row[relation].some(isSecret)
          counts.push({
            table: table.name,
            count: await this.#call('count', name, { where }),
            isOfSecrets: true,
          })
        }
      },
    ]
    return random.pick<() => unknown>(reads)()
  }

  #mergeOptions(table: Table): Row {
    const { random } = this
    return {
      ...(random.chance(0.3) && { allow: this.#allow(table), onUnlisted: 'ignore' }),
      ...(random.chance(0.3) && { by: { [table.name]: table.unique } }),
    }
  }

  async #edit(table: Table): Promise<unknown> {
    const { random } = this
    const { name } = table
    const relink = async (call: string): Promise<unknown> => {
      const relation = random.pick(table.relations) as Relation | undefined
      return (
        relation &&
        this.#call(call, await this.#object(table), relation.name, await this.#object(relation.target))
      )
    }
    const remove = async (): Promise<unknown> =>
      this.#call(
        table.deletesSoftly ? random.pick(['delete', 'purge', 'restore']) : 'delete',
        await this.#object(table),
      )
    const merge = (): unknown =>
      this.#call('merge', name, this.#body(table, false), this.#mergeOptions(table))
    const upsert = (): unknown => {
      const isByKey = random.chance(0.4)
      const body = (): Row => ({
        ...this.#body(table, true, random.pick([0, 0, 1])),
        ...(isByKey ? { id: this.#id() } : { code: `code ${random.between(0, 6)}` }),
      })
      const options = {
        onConflict: random.pick(['update', 'update', 'keep']),
        ...(!isByKey && { by: table.unique }),
      }
      return this.#call('upsertAll', name, range(random.between(1, 3)).map(body), options)
    }
    const edits = [
      () => this.#call('add', name, this.#body(table, true)),
      merge,
      merge,
      upsert,
      upsert,
      () => this.#call('merge', name, this.#body(table, false, 1), { load: this.isHonest }),
      async () => this.#call('update', await this.#object(table), this.#values(table, false)),
      async () => this.#call('update', await this.#object(table), { id: random.between(104, 112) }),
      () => relink('link'),
      () => relink('unlink'),
      remove,
      remove,
      // Its collections are not loaded, so the cascade goes over sets.
      async () => this.#call('deleteAll', this.#some(await this.#call('find', name), 0.5)),
      async () => {
        const object = (await this.#object(table)) as Row
        await this.#call('delete', object)
        return this.#call('add', name, { ...this.#values(table, true), id: object['id'] })
      },
      () => this.#call('dispatch', { type: 'varve/expireAll' }),
    ]
    return random.pick<() => unknown>(edits)()
  }

  /** Makes one call or a few, and returns what the last gave. */
  next(): Promise<unknown> {
    const { random, world } = this
    this.counts.length = 0
    return random.chance(0.35)
      ? this.#read(random.pick([...world.tables, ...world.views]))
      : this.#edit(random.pick(world.tables))
  }
}
