// Odd but legal uses of a session, over composite keys that share a tenant column. Any step may be refused.
import {
  belongsTo,
  createActions,
  defineSchema,
  deserialize,
  entity,
  hasMany,
  hasOne,
  integer,
  manyToMany,
  type Schema,
  serialize,
  type Session,
  text,
} from 'varve'
import type { Database, Store } from 'varve/kysely'
import type { Random } from '../laws/random.js'

const [tenant, id, n] = [text().primaryKey(), integer().primaryKey(), integer().default(0)]

export const schema: Schema = defineSchema({
  Project: entity({
    tenant,
    id,
    n,
    tasks: hasMany('Task', { inverse: 'project', cascade: ['all', 'delete-orphan'] }),
  }),
  Person: entity({ tenant, id, n, tasks: hasMany('Task', { inverse: 'owner' }) }),
  Task: entity({
    id,
    n,
    tenant: text(),
    projectId: integer(),
    ownerId: integer().nullable(),
    project: belongsTo('Project', { foreignKey: ['tenant', 'projectId'] }),
    owner: belongsTo('Person', { foreignKey: ['tenant', 'ownerId'] }),
    tags: manyToMany('Tag', { through: 'task_tag', ownKey: 'task_id', targetKey: 'tag_id' }),
    note: hasOne('Note', { inverse: 'task' }),
  }),
  Tag: entity({ id, n, tasks: manyToMany('Task', { inverse: 'tags' }) }),
  Note: entity({
    id: id.generated(),
    n,
    taskId: integer().nullable(),
    task: belongsTo('Task', { foreignKey: 'taskId' }),
  }),
})

export const TABLES = ['project', 'person', 'task', 'tag', 'note', 'task_tag']

/** Enough tags for the session's maps to branch. */
export const ROWS = `
  insert into project (tenant, id, n) values ('a', 1, 0), ('a', 2, 0), ('b', 1, 0);
  insert into person (tenant, id, n) values ('a', 1, 0), ('a', 2, 0), ('b', 1, 0);
  insert into task (id, n, tenant, project_id, owner_id) values (1, 0, 'a', 1, 1), (2, 0, 'a', 1, null), (3, 0, 'b', 1, 1);
  insert into tag (id, n) values (1, 0), (2, 0), ${Array.from({ length: 26 }, (_, at) => `(${10 + at}, 0)`).join()};
  insert into note (id, n, task_id) values (1, 0, 1), (2, 0, null);
  insert into task_tag (task_id, tag_id) values (1, 1), (1, 2), (2, 1)`

/** For each entity and relation, the target. */
export const RELATIONS: Record<string, Record<string, string>> = {
  Project: { tasks: 'Task' },
  Person: { tasks: 'Task' },
  Task: { project: 'Project', owner: 'Person', tags: 'Tag', note: 'Note' },
  Tag: { tasks: 'Task' },
  Note: { task: 'Task' },
}
const ENTITIES = ['Project', 'Person', 'Task', 'Task', 'Tag', 'Note']

// The steps choose entities and attributes as they go, so they cannot be typed by the schema.
type Loose = Record<string, (...given: unknown[]) => never>
const actions = createActions(schema) as unknown as Loose

export class Walker {
  readonly log: string[] = []
  readonly refs: string[] = []
  store: Store
  #names = 0

  constructor(
    private readonly db: Database,
    private readonly empty: Session,
  ) {
    this.store = db.open(empty)
  }

  get session(): Session {
    return this.store.getState()
  }

  async call(name: string, ...given: unknown[]): Promise<unknown> {
    this.log.push(`${name} ${JSON.stringify(given)}`)
    return (this.store as unknown as Loose)[name]!(...given)
  }

  async edit(name: string, ...given: unknown[]): Promise<unknown> {
    this.log.push(`${name} ${JSON.stringify(given)}`)
    return this.store.dispatch(actions[name]!(...given))
  }

  #key(random: Random, entity: string): object {
    const key = { id: random.between(1, 4) }
    return entity === 'Project' || entity === 'Person'
      ? { tenant: random.pick(['a', 'a', 'b']), ...key }
      : key
  }

  /** An object in any state. */
  #held(random: Random, entity = random.pick(ENTITIES)): string {
    const all = new Set([...this.refs, ...this.session.identityMap.filter((ref) => !/^Tag#\d\d/.test(ref))])
    this.refs.splice(0, Infinity, ...all)
    const held = this.refs.filter((ref) => ref.startsWith(entity) && this.session.has(ref as never))
    return held.length === 0 ? `${entity}:none` : random.pick(held)
  }

  #include(random: Random, entity: string): object {
    return Object.fromEntries(Object.keys(RELATIONS[entity]!).map((name) => [name, random.chance(0.6)]))
  }

  #newRef(entity: string): string {
    this.refs.push(`${entity}:${++this.#names}`)
    return this.refs.at(-1)!
  }

  /** Goes on with another session value, in a transaction of its own. */
  async #reopen(make: (old: Session) => Session): Promise<Session> {
    const next = make(this.session)
    await this.store.rollback()
    this.store = this.db.open(next)
    return next
  }

  step(random: Random): Promise<unknown> {
    const entity = random.pick(ENTITIES)
    const object = this.#held(random, entity)
    const [relation, target] = random.pick(Object.entries(RELATIONS[entity]!))
    const data = (): object => ({
      ...this.#key(random, entity),
      ...(entity === 'Task' && { project: this.#held(random, 'Project') }),
      ...(entity === 'Note' && random.chance(0.5) && { id: undefined }),
    })
    const columns =
      entity === 'Task' ? ['tenant', 'projectId', 'ownerId'] : Object.keys(this.#key(random, entity))
    const column = random.pick(columns)
    const link = (name: string) => () => this.edit(name, object, relation, this.#held(random, target))
    const steps: [weight: number, () => Promise<unknown>][] = [
      [
        3,
        () => this.call('get', entity, this.#key(random, entity), { include: this.#include(random, entity) }),
      ],
      [1, () => this.call('find', entity, { include: this.#include(random, entity) })],
      [2, () => this.call('load', object, this.#include(random, entity))],
      [1, () => this.call('refresh', object)],
      [3, () => this.edit(random.pick(['add', 'add', 'create']), this.#newRef(entity), data())],
      [3, () => this.edit('add', object)],
      [1, () => this.edit('merge', this.#newRef(entity), { ...data(), n: 5 })],
      [1, () => this.edit('update', object, { n: random.between(1, 3) })],
      [
        2,
        () =>
          this.edit('update', object, {
            [column]: column === 'tenant' ? random.pick(['a', 'b']) : random.between(1, 4),
          }),
      ],
      [5, link('link')],
      [3, link('unlink')],
      [1, () => this.edit('unlink', object, relation)],
      [3, () => this.edit('delete', object)],
      [3, () => this.edit('expunge', object)],
      [2, () => this.edit('expire', object, random.pick([undefined, [relation], [column]]))],
      [1, () => this.edit(random.pick(['expireAll', 'expungeAll']))],
      [2, () => this.edit('makeTransient', object)],
      [1, () => this.edit('makeTransientToDetached', object)],
      [
        2,
        () =>
          this.edit(
            'prune',
            [object, this.#held(random), this.#held(random)].filter((ref) => this.session.has(ref as never)),
          ),
      ],
      [2, () => this.edit(random.pick(['undo', 'undo', 'redo']))],
      [4, () => this.call('flush')],
      [2, () => this.call('savepoint')],
      [2, () => this.call(random.pick(['rollbackSavepoint', 'rollbackSavepoint', 'releaseSavepoint']))],
      [1, () => this.call(random.pick(['rollback', 'rollback', 'close']))],
      [2, () => this.call('commit')],
      [
        1,
        () => {
          this.log.push('serialize')
          return this.#reopen((old) => deserialize(schema, serialize(old)))
        },
      ],
      [
        1,
        async () => {
          this.log.push(`adopt ${object}`)
          const closed = await this.store.close()
          return this.#reopen(() => (this.empty as unknown as Loose)['adopt']!(object, closed))
        },
      ],
    ]
    return random.pick(steps.flatMap(([weight, step]) => Array<typeof step>(weight).fill(step)))()
  }
}
