// The things that a random run does. Each can be said in several ways that mean the same.
import { sql } from 'kysely'
import { createActions, increment, ref } from 'varve'
import type { Random } from '../random.js'
import { ROWS, schema, TAGS } from './shop.js'

// eslint-disable-next-line @typescript-eslint/no-explicit-any -- The entities and their data are chosen at run time.
export type Loose = any

/** Decides how a move is said. */
export type Manner = Pick<Random, 'chance' | 'shuffled'>

export interface Move {
  readonly text: string
  /** Tables such as `Book`, rows such as `Book 3`, or `*`. */
  readonly reads: readonly string[]
  readonly writes: readonly string[]
  /** Returns what it saw. With `isChanged` it writes something else. */
  run(store: Loose, manner: Manner, isChanged: boolean): Promise<unknown>
}

const actions: Loose = createActions(schema)
const NUMBERED = ['Author', 'Book', 'Review', 'Note']
const INCLUDES: Record<string, [include: object, reads: string[]][]> = {
  Author: [
    [{ books: true, notes: true }, ['Book', 'Note']],
    [{ books: { tags: true, reviews: true } }, ['Book', 'Tag', 'links', 'Review']],
  ],
  Book: [
    [{ author: true, tags: true }, ['Author', 'Tag', 'links']],
    [{ reviews: true }, ['Review']],
  ],
  Review: [[{ book: { author: true } }, ['Book', 'Author']]],
  Note: [[{ author: true }, ['Author']]],
}
const PARENTS: Record<string, [relation: string, entity: string]> = {
  Book: ['author', 'Author'],
  Review: ['book', 'Book'],
  Note: ['author', 'Author'],
}
const BELOW: Record<string, string[]> = {
  Author: ['Book', 'links', 'Review', 'Note'],
  Book: ['links', 'Review'],
  Review: [],
  Note: ['Author'],
}

function reordered(value: Loose, manner: Manner): Loose {
  if (Array.isArray(value)) return manner.shuffled(value).map((item) => reordered(item, manner))
  if (value?.constructor !== Object || 'id' in value) return value
  return Object.fromEntries(
    manner.shuffled(Object.entries(value)).map(([name, item]) => [name, reordered(item, manner)]),
  )
}

export function readMove(random: Random): Move {
  const [entity, id] = [random.pick(NUMBERED), random.between(1, ROWS)]
  const [include, more] = random.chance(0.5) ? random.pick(INCLUDES[entity]!) : [{}, []]
  if (random.chance(0.4)) {
    return {
      text: `get ${entity} ${id} ${JSON.stringify(include)}`,
      reads: [`${entity} ${id}`, ...more],
      writes: [],
      async run(store, manner) {
        if (manner.chance(0.5)) return store.get(entity, id, { include: reordered(include, manner) })
        const object = await store.get(entity, id)
        for (const [name, inner] of manner.shuffled(Object.entries(object ? include : {})))
          await store.load(object, { [name]: inner })
        return object && store.load(object, include)
      },
    }
  }
  const options = random.pick<Loose>([
    {},
    { where: { rank: id } },
    { where: { name: `${random.pick(['x', 'y', 'Y'])} ${id}` } },
    { where: (row: Loose) => row('rank', '>', id) },
    { orderBy: [['rank', 'desc']], limit: id, offset: random.between(0, 1) },
    { orderBy: ['name', 'rank'] },
    ...(entity in PARENTS ? [{ where: { [`${PARENTS[entity]![0]}Id`]: id } }] : []),
  ])
  return {
    text: `find ${entity} ${JSON.stringify(options)} ${id} ${JSON.stringify(include)}`,
    reads: [entity, ...more],
    writes: [],
    async run(store, manner) {
      const found = manner.chance(0.5)
        ? await store.find(entity, { ...options, include: reordered(include, manner) })
        : await store.load(await store.find(entity, options), include)
      return options.orderBy ? { ...found } : found
    },
  }
}

/** `rank` is a number that no other row has, and so are the few after it. */
export function editMove(random: Random, rank: number): Move {
  const [entity, id, otherId] = [random.pick(NUMBERED), random.between(1, ROWS), random.between(1, ROWS)]
  const [relation, parentEntity] = PARENTS[entity] ?? []
  const row = `${entity} ${id}`
  const tag = random.pick(TAGS)
  const linkTo = (parent: Loose, manner: Manner): object =>
    manner.chance(0.5) ? { [relation!]: parent } : { [`${relation}Id`]: parent.id }
  const onRow = (
    text: string,
    writes: string[],
    edit: (object: Loose, ...rest: Parameters<Move['run']>) => Promise<unknown>,
    reads: string[] = [],
  ): Move => ({
    text: `${text} ${row}`,
    reads,
    writes: [row, ...writes],
    async run(store, manner, isChanged) {
      // A version counts flushes, so it would tell where the reads had been.
      if (entity === 'Note' || writes.includes('Note')) await store.flush()
      const object = await store.get(entity, id)
      if (object !== undefined) await edit(object, store, manner, isChanged)
      if (entity === 'Note') await store.flush()
    },
  })
  const moves: (Move | false)[] = [
    onRow('rename', [], (object, store, manner, isChanged) =>
      store.dispatch(
        actions.update(object, reordered({ name: `renamed ${rank + Number(isChanged)}`, rank }, manner)),
      ),
    ),
    entity === 'Author' &&
      onRow('raise', [], (object, store, _, isChanged) =>
        store.dispatch(actions.update(object, { sales: increment(isChanged ? 2 : 1) })),
      ),
    random.chance(0.6) &&
      onRow(
        'delete',
        BELOW[entity]!,
        async (object, store, _, isChanged) => isChanged || store.dispatch(actions.delete(object)),
      ),
    relation !== undefined &&
      onRow(
        `move to ${otherId}`,
        [entity],
        async (object, store, manner, isChanged) => {
          const parent = await store.get(parentEntity, isChanged ? (otherId % ROWS) + 1 : otherId)
          if (parent !== undefined) await store.dispatch(actions.update(object, linkTo(parent, manner)))
        },
        [`${parentEntity} ${otherId}`],
      ),
    entity === 'Book' &&
      onRow(`toggle ${tag} of`, ['links'], async (object, store, _, isChanged) => {
        const [{ tags }, target] = [await store.load(object, { tags: true }), await store.get('Tag', tag)]
        if (!isChanged)
          await store.dispatch(
            actions[tags.some(({ name }: Loose) => name === tag) ? 'unlink' : 'link'](object, 'tags', target),
          )
      }),
    relation !== undefined && {
      text: `add ${entity} to ${otherId}`,
      reads: [`${parentEntity} ${otherId}`],
      writes: [`${entity} new ${rank}`],
      async run(store, manner, isChanged) {
        const parent = await store.get(parentEntity, otherId)
        const subject = manner.chance(0.5) ? entity : ref(entity, rank)
        for (const more of parent === undefined ? [] : isChanged ? [0, 1] : [0])
          await store.dispatch(
            actions.add(
              more ? entity : subject,
              reordered({ name: 'new', rank: rank + more, ...linkTo(parent, manner) }, manner),
            ),
          )
      },
    },
    {
      text: 'add a tree with a cycle',
      reads: [],
      writes: ['Author', 'Book', 'Review', 'Note', 'Tag', 'links'].map((table) => `${table} new ${rank}`),
      async run(store, manner, isChanged) {
        // The two books differ only in what is below them.
        const books = [0, 1].map((at) => ({
          name: 'twin',
          rank,
          reviews: [{ name: 'new', rank: rank + at + (isChanged ? 2 * at : 0) }],
          tags: at === 0 ? [{ name: `tag ${rank}`, rank }] : [],
        }))
        const [author, note] = ['Author', 'Note'].map((name) =>
          manner.chance(0.5) ? ref(name) : ref(name, rank),
        )
        await store.dispatch(
          actions.add(
            author,
            reordered({ name: 'new', rank, books: id > 2 ? books : books.slice(1) }, manner),
          ),
        )
        await store.dispatch(actions.add(note, { name: 'new', rank, author }))
        await store.dispatch(actions.link(author, 'favourite', note))
      },
    },
  ]
  return random.pick(moves.filter((move) => move !== false))
}

/** What nothing may be moved across. */
export function fenceMove(random: Random, rank: number): Move {
  const inner = [editMove(random, rank), readMove(random)]
  const fence = (text: string, run: Move['run']): Move => ({ text, reads: [], writes: ['*'], run })
  return random.pick([
    fence('own SQL', (store) =>
      store
        .execute((kysely: Loose) => sql`update book set name = upper(name)`.execute(kysely))
        .then(() => undefined),
    ),
    fence(`undone: ${inner.map(({ text }) => text).join(', ')}`, async (store, manner) => {
      await store.savepoint()
      const seen = [await inner[0]!.run(store, manner, false), await inner[1]!.run(store, manner, false)]
      await store.rollbackSavepoint()
      return { ...seen }
    }),
    fence('a failed flush', async (store) => {
      await store.savepoint()
      await store.dispatch(actions.add('Review', { name: 'lost', rank, bookId: 999 }))
      const code = await store
        .flush()
        .catch((error: Loose) => (error.code === 'replay-divergence' ? Promise.reject(error) : error.code))
      await store.rollbackSavepoint()
      return code
    }),
  ])
}

export function areIndependent(a: Move, b: Move): boolean {
  const overlap = (x: string, y: string): boolean =>
    x === '*' || y === '*' || x === y || x.startsWith(`${y} `) || y.startsWith(`${x} `)
  const disturbs = (one: Move, other: Move): boolean =>
    one.writes.some((x) => [...other.reads, ...other.writes].some((y) => overlap(x, y)))
  return !disturbs(a, b) && !disturbs(b, a)
}
