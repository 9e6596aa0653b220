import fc from 'fast-check'
import { createSession, diff, plan, reduce, ref, VarveError } from 'varve'
import { describe, expect, it } from 'vitest'
import { refusal } from '../../../../test/support/refusals.js'
import { actionFor, actions, detours, library, loadedSession, moves, schema } from './library.js'

const NOTHING = { objects: [], links: [] }

describe('undo and redo', () => {
  it('walk back and forth through any edits', () => {
    const kinds = detours.filter((kind) => kind !== 'prune')
    fc.assert(
      fc.property(moves(kinds), (all) => {
        const sessions = [loadedSession({ undoLimit: 50 })]
        for (const [step, move] of all.entries()) {
          const action = actionFor(sessions.at(-1)!, move, step)
          try {
            const next = action && reduce(sessions.at(-1)!, action)
            if (next !== undefined && next !== sessions.at(-1)) sessions.push(next)
          } catch (error) {
            if (!(error instanceof VarveError)) throw error
          }
        }
        let session = sessions.at(-1)!
        for (const earlier of sessions.slice(0, -1).reverse())
          expect(diff((session = session.undo()), earlier)).toEqual(NOTHING)
        for (const later of sessions.slice(1))
          expect(diff((session = session.redo()), later)).toEqual(NOTHING)
        expect(session.canRedo).toBe(false)
      }),
      { seed: 1, numRuns: 200 },
    )
  })

  it('keep no more steps than the limit', () => {
    let session = createSession(schema, { undoLimit: 2 })
    for (const name of 'abcd') session = session.add('Tag', { name })
    const oldest = session.undo().undo()
    expect(oldest.readAll('Tag')).toEqual([{ name: 'a' }, { name: 'b' }])
    expect([oldest.canUndo, oldest.undo() === oldest]).toEqual([false, true])
  })

  it('are refused by a session that did not ask for them', () => {
    expect(refusal(() => createSession(schema).undo()).message).toContain('undoLimit')
  })

  it('take a batch as one step, and lose the redo steps at a new edit', () => {
    const session = createSession(schema, { undoLimit: 5 })
      .batch([actions.add('Tag', { name: 'a' }), actions.add('Tag', { name: 'b' })])
      .undo()
    expect([session.new, session.canRedo, session.add('Tag', { name: 'c' }).canRedo]).toEqual([
      [],
      true,
      false,
    ])
  })

  it('neither count nor revert settings', () => {
    const session = createSession(schema, { undoLimit: 5 })
      .add('Tag', { name: 'a' })
      .configure({ info: 1 })
      .batch([actions.configure({ info: 2 })])
      .undo()
    expect([session.new, session.info, session.canUndo]).toEqual([[], 2, false])
  })

  it('keep the rows that were loaded since, and the transaction', async () => {
    const { open, query } = await library()
    const store = open({ undoLimit: 5, autoflush: false })
    await store.dispatch(actions.add('Tag', { name: 'new' }))
    const ada = (await store.get('Author', 1, { include: { books: { tags: true } } }))!
    await store.dispatch(actions.update(ada, { name: 'Countess' }))
    await store.dispatch(actions.undo())
    const start = await store.dispatch(actions.undo())
    expect(start.read(ada, { books: { tags: true } })).toEqual(ada)
    expect(plan(start).steps).toEqual([])
    await store.dispatch(actions.redo())
    await store.commit()
    expect(
      await query(
        "select name from tag where name = 'new' union select name from author where id = 1 order by 1",
      ),
    ).toEqual([{ name: 'Ada' }, { name: 'new' }])
  })

  it('take back a merge but not the rows that it fetched', async () => {
    const store = (await library()).open({ undoLimit: 5 })
    await store.dispatch(actions.merge('Author', { id: 1, books: [{ id: 2, title: 'Mail' }] }))
    const session = await store.dispatch(actions.undo())
    expect(
      session.read(session.lookUp('Author', 1)!, { books: true }).books.map(({ title }) => title),
    ).toEqual(['Notes', 'Letters'])
    expect(session.deleted).toEqual([])
  })

  it('stop at a flush, and go on within its transaction', async () => {
    const { open, query } = await library()
    const store = open({ undoLimit: 5 })
    const tag = ref('Tag')
    await store.dispatch(actions.add(tag, { name: 'kept' }))
    expect((await store.flush()).canUndo).toBe(false)
    await store.dispatch(actions.delete(tag))
    await store.dispatch(actions.undo())
    await store.commit()
    expect(await query("select name from tag where name = 'kept'")).toHaveLength(1)
  })
})
