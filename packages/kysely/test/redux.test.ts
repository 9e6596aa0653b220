import { configureStore, isPlain, type Middleware } from '@reduxjs/toolkit'
import {
  type Action,
  createReducer,
  createSession,
  isSession,
  ref,
  serialize,
  type SessionOptions,
  type ReduxState,
} from 'varve'
import { createThunk } from 'varve/kysely'
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest'
import { actions, type Library, library, schema } from '../../core/test/history/library.js'

let warnings: unknown[]
beforeEach(() => {
  warnings = []
  for (const name of ['warn', 'error'] as const)
    vi.spyOn(console, name).mockImplementation((text) => warnings.push(text))
})
afterEach(() => {
  vi.restoreAllMocks()
  // The checks also warn when they take long, which is about the machine.
  expect(warnings.filter((text) => !String(text).includes('warning threshold'))).toEqual([])
})

async function application(options: SessionOptions = {}) {
  const database = await library()
  const seen: { type: string }[] = []
  const watch: Middleware = () => (next) => (action) => (seen.push(action as Action), next(action))
  const redux = configureStore({
    reducer: { varve: createReducer(createSession(schema, options)), clicks: (count: number = 0) => count },
    middleware: (defaults) =>
      defaults({
        serializableCheck: { isSerializable: (value: unknown) => isSession(value) || isPlain(value) },
      }).concat(watch),
  })
  const withStore = createThunk(database.db, (state: { varve: ReduxState<Library> }) => state.varve)
  return {
    ...database,
    redux,
    seen,
    withStore,
    state: () => redux.getState().varve,
    save: () => redux.dispatch(withStore((store) => store.commit())),
    loadAda: async () =>
      (await redux.dispatch(
        withStore((store) => store.get('Author', 1, { include: { books: true, desk: true } })),
      ))!,
    names: async () => (await database.query('select name from author order by id')).map(({ name }) => name),
  }
}

describe('the reducer in Redux Toolkit', () => {
  it('loads, edits and saves, and holds no connection in between', async () => {
    const { redux, state, save, loadAda, names, pool } = await application()
    const ada = await loadAda()
    expect(pool!.idleCount).toBe(pool!.totalCount)
    const essays = ref('Book')
    redux.dispatch(actions.update(ada, { name: 'Countess', books: [...ada.books] }))
    redux.dispatch(actions.add(essays, { title: 'Essays', author: ada }))
    await save()
    expect(await names()).toEqual(['Countess', 'Bo'])
    expect(state()).toMatchObject({ error: null, working: null })
    expect(state().session.read(essays).id).toBe(4)
    expect(pool!.idleCount).toBe(pool!.totalCount)
  })

  it('keeps its state through the actions of other slices', async () => {
    const { redux, state } = await application()
    const before = state()
    redux.dispatch({ type: 'clicks/add' })
    expect(state()).toBe(before)
  })

  it('shows a refusal, until an action is accepted', async () => {
    const { redux, state } = await application()
    const { session } = state()
    redux.dispatch(actions.merge('Author', { id: 1, name: 'x' }))
    expect(state().session).toBe(session)
    expect(state().error).toEqual({
      action: 'varve/merge',
      code: 'not-loaded',
      entity: 'Author',
      key: [1],
      message: expect.any(String),
    })
    redux.dispatch(actions.add('Tag', { name: 'a' }))
    expect(state().error).toBeNull()
  })

  it('writes no edit, and forgets no undo step, for work that only reads', async () => {
    const { redux, state, loadAda, names, withStore } = await application({ undoLimit: 5 })
    redux.dispatch(actions.add('Author', { name: 'Cy' }))
    const ada = await loadAda()
    const before = state().session.read(ada, { books: true })
    await redux.dispatch(withStore((store) => store.find('Book')))
    expect([await names(), state().session.new.length, state().session.canUndo]).toEqual([
      ['Ada', 'Bo'],
      1,
      true,
    ])
    expect(state().session.read(ada, { books: true })).toBe(before)
  })

  it('commits what the work flushes or executes', async () => {
    const { redux, names, withStore } = await application()
    redux.dispatch(actions.add('Author', { name: 'Cy' }))
    await redux.dispatch(withStore((store) => store.flush()))
    await redux.dispatch(
      withStore((store) =>
        store.execute((kysely) =>
          kysely.updateTable('author').set({ name: 'B' }).where('id', '=', 2).execute(),
        ),
      ),
    )
    expect(await names()).toEqual(['Ada', 'B', 'Cy'])
  })

  it('keeps pending the edits that are made during a save, also one that needs rows after it', async () => {
    const { redux, state, save, loadAda, names, query } = await application()
    const ada = await loadAda()
    const cy = ref('Author')
    redux.dispatch(actions.add(cy, { name: 'Cy' }))
    const saving = save()
    expect(state().working).not.toBeNull()
    redux.dispatch(actions.update(cy, { name: 'Cyrus' }))
    redux.dispatch(actions.update(ada, { books: [ada.books[0]!] }))
    expect(state().session.read(cy).name).toBe('Cyrus')
    await saving
    expect(await names()).toEqual(['Ada', 'Bo', 'Cy'])
    expect(state().error).toBeNull()
    expect(state().session.read(cy)).toMatchObject({ id: 3, name: 'Cyrus' })
    await save()
    expect([await names(), await query('select id from book order by id')]).toEqual([
      ['Ada', 'Bo', 'Cyrus'],
      [{ id: 1 }, { id: 3 }],
    ])
  })

  it('undoes during a save only what came after its start', async () => {
    const { redux, state, save } = await application({ undoLimit: 5 })
    redux.dispatch(actions.add('Tag', { name: 'saved' }))
    const saving = save()
    for (const action of [actions.add('Tag', { name: 'brief' }), actions.undo(), actions.undo()])
      redux.dispatch(action)
    expect(state().error).toMatchObject({ action: 'varve/undo', code: 'invalid-action' })
    await saving
    expect(state().session.readAll('Tag')).toEqual([{ name: 'saved' }])
  })

  it('runs two saves one after the other', async () => {
    const { redux, save, names } = await application()
    redux.dispatch(actions.add('Author', { name: 'Cy' }))
    await Promise.all([save(), save()])
    expect(await names()).toEqual(['Ada', 'Bo', 'Cy'])
  })

  it('keeps every edit when a save fails, and saves them once they are mended', async () => {
    const { redux, state, save, names } = await application()
    const tag = ref('Tag')
    redux.dispatch(actions.add(tag, { name: 'maths' }))
    const saving = save()
    redux.dispatch(actions.add('Author', { name: 'Cy' }))
    await expect(saving).rejects.toMatchObject({ code: 'unique-violation' })
    expect(state()).toMatchObject({ working: null, error: { code: 'unique-violation', entity: 'Tag' } })
    redux.dispatch(actions.update(tag, { name: 'logic' }))
    await save()
    expect(await names()).toEqual(['Ada', 'Bo', 'Cy'])
  })

  it('knows of a commit that was made before the work threw', async () => {
    const { redux, state, withStore } = await application()
    redux.dispatch(actions.add('Author', { name: 'Cy' }))
    const failing = withStore(async (store) => {
      await store.commit()
      await store.dispatch(actions.add('Author', { name: 'Di' }))
      await store.flush()
      throw new Error('later')
    })
    await expect(redux.dispatch(failing)).rejects.toThrow('later')
    expect(state().session.readAll('Author')).toMatchObject([{ id: 3, name: 'Cy' }])
  })

  it('replays its actions from JSON to the same session, with those of hooks', async () => {
    const { db, redux, state, save, loadAda, seen } = await application()
    db.on(
      schema,
      'action',
      ({ action, store }) =>
        action.type === 'varve/loaded' && store.dispatch(actions.configure({ info: 'read' })),
    )
    redux.dispatch(actions.delete(await loadAda()))
    await save()
    const replayed = JSON.parse(JSON.stringify(seen)).reduce(createReducer(schema), undefined)
    expect(serialize(replayed.session)).toBe(serialize(state().session))
    expect(replayed.session.info).toBe('read')
  })

  it('names a selector that gives something else', async () => {
    const { db, redux } = await application()
    const thunk = createThunk(db, (state) => state as never)((store) => store.commit())
    await expect(redux.dispatch(thunk)).rejects.toThrow('must return the state of createReducer()')
  })
})
