// Bundled, and run where async context is missing or hard to find. It needs no database.
import { DummyDriver, Kysely, PostgresAdapter, PostgresIntrospector, PostgresQueryCompiler } from 'kysely'
import { createActions, defineSchema, entity, integer } from 'varve'
import { connect, currentStore } from 'varve/kysely'

const schema = defineSchema({ Note: entity({ id: integer().primaryKey() }) })
const actions = createActions(schema)
const db = connect(
  new Kysely({
    dialect: {
      createAdapter: () => new PostgresAdapter(),
      createDriver: () => new DummyDriver(),
      createIntrospector: (kysely) => new PostgresIntrospector(kysely),
      createQueryCompiler: () => new PostgresQueryCompiler(),
    },
  }),
)
const nextTask = () => new Promise((resume) => setTimeout(resume))
const codeOf = (error: unknown) => (error as { code: string }).code

function whose(store?: unknown): string {
  try {
    return currentStore(schema) === store ? 'own' : 'other'
  } catch (error) {
    return codeOf(error)
  }
}

async function overlapping() {
  let [asked, allAsked] = [0, () => {}]
  const bothDone = new Promise<void>((resolve) => (allAsked = resolve))
  const request = () =>
    db.transaction(schema, async (store) => {
      const atOnce = whose(store)
      await nextTask()
      const later = whose(store)
      if (++asked === 2) allAsked()
      await bothDone
      return `${atOnce}, ${later}`
    })
  return Promise.all([request(), request()])
}

/** The order of a hook's dispatch and that of a caller who comes while the hook waits. */
async function turns(through: 'given' | 'closure') {
  const store = db.open(schema)
  const order: string[] = []
  const add = (to: typeof store, id: number, who: string) =>
    to.dispatch(actions.add('Note', { id })).then(
      () => order.push(who),
      (error: unknown) => order.push(codeOf(error)),
    )
  let entered = () => {}
  const hasEntered = new Promise<void>((resolve) => (entered = resolve))
  const stop = store.on('afterAttach', async (scene) => {
    stop()
    entered()
    await nextTask()
    await add(through === 'given' ? scene.store : store, 2, 'hook')
  })
  const first = store.dispatch(actions.add('Note', { id: 1 }))
  await hasEntered
  await Promise.all([first, through === 'given' && add(store, 3, 'caller')])
  return order
}

export async function observe() {
  return {
    overlapping: await overlapping(),
    alone: await db.transaction(schema, (store) => nextTask().then(() => whose(store))),
    outside: whose(),
    given: await turns('given'),
    closure: await turns('closure'),
  }
}
