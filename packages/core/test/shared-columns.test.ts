import { belongsTo, defineSchema, entity, hasMany, integer, plan, ref, text } from 'varve'
import { expect, test } from 'vitest'
import { refusal } from '../../../test/support/refusals.js'
import { openOn } from './harness.js'

const key = { tenant: text().primaryKey(), id: integer().primaryKey() }
const schema = defineSchema({
  Project: entity({ ...key, tasks: hasMany('Task', { inverse: 'project' }) }),
  Person: entity({ ...key, tasks: hasMany('Task', { inverse: 'owner' }) }),
  Task: entity({
    id: integer().primaryKey(),
    tenant: text(),
    projectId: integer(),
    ownerId: integer().nullable(),
    project: belongsTo('Project', { foreignKey: ['tenant', 'projectId'] }),
    owner: belongsTo('Person', { foreignKey: ['tenant', 'ownerId'] }),
  }),
})
const TASKS = 'select tenant, project_id, owner_id from task'

async function open() {
  const opened = await openOn(
    schema,
    `insert into project values ('a', 1), ('a', 2), ('b', 1); insert into person values ('a', 7), ('b', 7);
     insert into task (id, tenant, project_id, owner_id) values (1, 'a', 1, 7)`,
  )
  const { get } = opened
  const objects = {
    task: await get('Task', 1, { project: true, owner: true }),
    own: await get('Project', { tenant: 'a', id: 1 }, { tasks: true }),
    next: await get('Project', { tenant: 'a', id: 2 }),
    foreign: await get('Project', { tenant: 'b', id: 1 }),
    stranger: await get('Person', { tenant: 'b', id: 7 }),
  }
  return { ...opened, ...objects, session: opened.store.getState() }
}

test('no link moves another to the parent of the same number in another tenant', async () => {
  const { session, task, own, foreign, stranger } = await open()
  for (const torn of [
    session.link(task, 'owner', stranger),
    session.link(stranger, 'tasks', task),
    session.link(task, 'project', foreign),
    session.update(own, { tenant: 'c' }),
    session.add('Task', { id: 2, project: own, owner: stranger }),
    session.add('Task', { id: 2, tenant: 'a', projectId: 1, owner: stranger }),
  ])
    expect(refusal(() => plan(torn))).toMatchObject({ code: 'foreign-key-violation', attribute: 'tenant' })
})

test('both links can move to another tenant, one after the other', async () => {
  const { db, session, rows, task, foreign, stranger } = await open()
  await db.commit(session.link(task, 'owner', stranger).link(task, 'project', foreign))
  expect(await rows(TASKS)).toEqual(['b 1 7'])
})

test('setting the shared column itself moves both links', async () => {
  const { db, session, rows, task } = await open()
  await db.commit(session.update(task, { tenant: 'b' }))
  expect(await rows(TASKS)).toEqual(['b 1 7'])
})

test('taking a link away gives the shared column back to the other', async () => {
  const { db, session, rows, task, stranger } = await open()
  await db.commit(session.link(task, 'owner', stranger).unlink(task, 'owner'))
  expect(await rows(TASKS)).toEqual(['a 1 null'])
})

test('expiring one link leaves the edit of the other', async () => {
  const { session, task, next } = await open()
  const fresh = ref('Project')
  for (const project of [next, fresh]) {
    const expired = session
      .add(fresh, { tenant: 'a', id: 3 })
      .link(task, 'project', project)
      .expire(task, ['owner'])
    const read = expired.read(task, { project: true })
    expect([expired.refOf(read.project), read.projectId]).toEqual([project, expired.read(project).id])
  }
})
