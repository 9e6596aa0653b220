// Loops of single calls with no flush. Ten times the calls, on ten times the objects, must take about ten times as long.
import {
  belongsTo,
  createSession,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  integer,
  type Ref,
  type Session,
} from 'varve'
import { times } from '../data.ts'
import { collectGarbage, median } from '../measure.ts'
import type { Growth } from './growth.ts'

const id = integer().primaryKey()
const schema = defineSchema({
  Shelf: entity({
    id,
    width: integer().default(0),
    books: hasMany('Book', { inverse: 'shelf', cascade: ['all', 'delete-orphan'] }),
    lamp: hasOne('Lamp', { foreignKey: 'shelfId' }),
  }),
  Book: entity({ id, shelfId: integer(), shelf: belongsTo('Shelf', { foreignKey: 'shelfId' }) }),
  Lamp: entity({ id, shelfId: integer().nullable() }),
})

type Held = Session<typeof schema>
interface Shelves {
  readonly full: Ref<'Shelf'>
  readonly empty: Ref<'Shelf'>
}
/** One call of a loop. */
type Step = (session: Held, index: number, shelves: Shelves) => Held

const SIZES = [5000, 50_000] as const
const ROUNDS = 5
const MOST_GROWTH = 20

const reading =
  (read: (...given: Parameters<Step>) => unknown): Step =>
  (session, ...rest) => {
    read(session, ...rest)
    return session
  }

const LOOPS: Record<string, { readonly step: Step; readonly keepsUndo?: true }> = {
  'replace a hasOne': { step: (session, id, { empty }) => session.update(empty, { lamp: { id } }) },
  'replace a hasMany': {
    step: (session, index, { empty }) => session.update(empty, { books: [{ id: -1 - index }] }),
  },
  'replace an orphan by its key': {
    step: (session, id, { empty }) =>
      session.unlink(session.lookUp('Book', id)!, 'shelf').add('Book', { id, shelf: empty }),
  },
  'edit with undo for each': {
    step: (session, index, { full }) => session.update(full, { width: index + 1 }),
    keepsUndo: true,
  },
  'edit and expire all': {
    step: (session, index, { full }) => session.update(full, { width: index + 1 }).expireAll(),
  },
  'read all of a small entity': { step: reading((session) => session.readAll('Shelf')) },
  'ask if a collection is loaded': {
    step: reading((session, _, { full }) => session.isLoaded(full, 'books')),
  },
}

function withBooks(count: number, undoLimit = 0): Held {
  const shelves = [
    { id: 1, width: 0, books: times(count, (id) => ({ id })) },
    { id: 2, width: 0, books: [] },
  ]
  return createSession(schema, { undoLimit }).mergeAll('Shelf', shelves, { load: false })
}

async function growthOf(name: string, prepare: (size: number) => () => unknown): Promise<Growth> {
  const samples: number[][] = [[], []]
  for (let round = 0; round < ROUNDS; round++) {
    for (const [at, size] of SIZES.entries()) {
      const work = prepare(size)
      await collectGarbage()
      const start = performance.now()
      work()
      samples[at]!.push(performance.now() - start)
    }
  }
  const [smallMs, largeMs] = samples.map(median)
  return { name: `${name}, 5,000 → 50,000`, smallMs: smallMs!, largeMs: largeMs!, most: MOST_GROWTH }
}

export async function* loopGrowth(): AsyncIterable<Growth> {
  for (const [name, { step, keepsUndo }] of Object.entries(LOOPS)) {
    yield growthOf(name, (size) => () => {
      let session = withBooks(size, keepsUndo ? size : 0)
      const shelves = { full: session.lookUp('Shelf', 1)!, empty: session.lookUp('Shelf', 2)! }
      for (let index = 0; index < size; index++) session = step(session, index, shelves)
    })
  }
  yield growthOf('read books with their siblings', (size) => {
    const session = withBooks(size)
    return () => session.readAll('Book', { shelf: { books: true } })
  })
}
