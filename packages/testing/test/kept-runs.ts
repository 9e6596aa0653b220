// The runs that the files in fixtures/ hold, as the first release recorded them. Never record those files again.
import { sql } from 'kysely'
import {
  belongsTo,
  changesOf,
  createActions,
  createSession,
  databaseNow,
  defineSchema,
  entity,
  hasMany,
  hasOne,
  increment,
  integer,
  invert,
  manyToMany,
  numeric,
  ref,
  text,
  timestamptz,
  uuid,
} from 'varve'
import type { Database } from 'varve/kysely'

export const schema = defineSchema({
  Team: entity('team', {
    id: integer().primaryKey().generated(),
    name: text().unique(),
    version: integer().version(),
    leadId: integer().nullable(),
    lead: belongsTo('Member', { foreignKey: 'leadId' }),
    members: hasMany('Member', { inverse: 'team', cascade: ['all'] }),
  }),
  Member: entity('member', {
    id: integer().primaryKey().generated(),
    name: text(),
    teamId: integer(),
    team: belongsTo('Team', { foreignKey: 'teamId' }),
  }),
  Project: entity('project', {
    id: integer().primaryKey().generated(),
    code: text().unique(),
    budget: numeric({ precision: 10, scale: 2 }).default('0.00'),
    closedAt: timestamptz().nullable(),
    tasks: hasMany('Task', { inverse: 'project', cascade: ['all', 'delete-orphan'] }),
    notes: hasMany('Note', { inverse: 'project' }),
    charter: hasOne('Charter', { inverse: 'project', cascade: ['all', 'delete-orphan'] }),
  }),
  Charter: entity('charter', {
    id: uuid()
      .primaryKey()
      .default(() => crypto.randomUUID()),
    text: text(),
    projectId: integer().unique(),
    project: belongsTo('Project', { foreignKey: 'projectId' }),
  }),
  Task: entity('task', {
    id: integer().primaryKey().generated(),
    title: text(),
    projectId: integer(),
    project: belongsTo('Project', { foreignKey: 'projectId' }),
    labels: manyToMany('Label', { through: 'task_label', ownKey: 'task_id', targetKey: 'label_name' }),
    comments: hasMany('Comment', { inverse: 'task', cascade: ['all'], passiveDeletes: true }),
  }),
  Comment: entity('comment', {
    id: integer().primaryKey().generated(),
    text: text(),
    taskId: integer(),
    task: belongsTo('Task', { foreignKey: 'taskId', onDelete: 'cascade' }),
  }),
  Note: entity('note', {
    id: integer().primaryKey().generated(),
    text: text(),
    version: integer().version(),
    projectId: integer().nullable(),
    project: belongsTo('Project', { foreignKey: 'projectId' }),
  }),
  Label: entity('label', { name: text().primaryKey() }),
  Folder: entity('folder', {
    id: integer().primaryKey().generated(),
    name: text(),
    parentId: integer().nullable(),
    parent: belongsTo('Folder', { foreignKey: 'parentId' }),
    children: hasMany('Folder', { inverse: 'parent', cascade: ['all'] }),
  }),
  Site: entity('site', {
    code: text().primaryKey(),
    desks: hasMany('Desk', { inverse: 'site', cascade: ['all', 'delete-orphan'] }),
  }),
  Desk: entity('desk', {
    siteCode: text().primaryKey(),
    number: integer().primaryKey(),
    user: text().nullable().unique(),
    site: belongsTo('Site', { foreignKey: 'siteCode' }),
  }),
})

const actions = createActions(schema)
const codeOf = (work: Promise<unknown>) =>
  work.then(
    () => 'no error',
    (error) => (error.code === 'replay-divergence' ? Promise.reject(error) : error.code),
  )

const addProjects = (db: Database) =>
  db.transaction(schema, (store) =>
    store.dispatch(
      actions.addAll(
        'Project',
        ['a', 'b', 'c'].map((code) => ({
          code,
          charter: { text: `Why ${code}` },
          notes: [{ text: `On ${code}` }],
          tasks: [
            { title: 'Plan', labels: [{ name: `label ${code}` }], comments: [{ text: 'Soon' }] },
            { title: 'Build' },
          ],
        })),
      ),
    ),
  )

export const runs = {
  async streams(db: Database) {
    await addProjects(db)
    const store = db.open(schema)
    await store.get('Project', 1)
    for await (const batch of store.stream('Task', { batchSize: 2, include: { labels: true } })) {
      for (const task of batch)
        await store.dispatch(actions.update(task, { title: `${task.title} ${task.labels.length}` }))
      if (batch[0]!.id > 2) await store.commit()
    }
    const tasks = await store.find('Task', { orderBy: [['title', 'desc']], limit: 4, offset: 1 })
    await store.close()
    return tasks.map(({ title }) => title)
  },

  async merges(db: Database) {
    await addProjects(db)
    const allow = { budget: true, tasks: { title: true, labels: { $adopt: true } } } as const
    const tasks = [{ id: 1, title: 'Plan again', labels: [{ name: 'label b' }] }, { title: 'Ship' }]
    const refused = await db.transaction(schema, async (store) => {
      await store.dispatch(actions.merge('Project', { id: 1, budget: '5.00', tasks }, { allow }))
      return codeOf(store.dispatch(actions.merge('Project', { id: 1, tasks: [{ id: 3 }] }, { allow })))
    })
    await db.transaction(schema, (store) =>
      store.dispatch(
        actions.mergeAll(
          'Project',
          [
            { code: 'b', budget: '7.00', charter: { text: 'Another reason' } },
            { code: 'd', tasks: [{ title: 'Begin' }] },
          ],
          { by: { Project: 'code' } },
        ),
      ),
    )
    const projects = await db.transaction(schema, (store) =>
      store.find('Project', { include: { tasks: { labels: true }, charter: true } }),
    )
    return [refused, ...projects.map((each) => `${each.code} ${each.budget} ${each.tasks.length}`)]
  },

  async recipes(db: Database) {
    await addProjects(db)
    const store = db.open(createSession(schema, { trackChanges: true, undoLimit: 2 }))
    const project = (await store.get('Project', 2, { include: { notes: true, tasks: true } }))!
    await store.dispatch(actions.update(project, (draft) => void (draft.code += '2')))
    await store.dispatch(actions.update(project.notes[0]!, { text: 'Undone' }))
    await store.dispatch(actions.undo())
    const changes = changesOf(await store.commit())!
    await store.dispatch(actions.applyChanges(invert(changes)))
    await store.commit()
    await store.dispatch(actions.update(project, { budget: increment('2.50'), closedAt: databaseNow() }))
    await store.flush()
    const { code, budget, closedAt } = await store.refresh(project)
    await store.commit()
    return [code, budget, closedAt !== null]
  },

  async sets(db: Database) {
    await addProjects(db)
    const tree = { name: 'root', children: [{ name: 'branch', children: [{ name: 'leaf' }] }] }
    await db.transaction(schema, (store) =>
      store.dispatch(actions.addAll('Folder', [tree, { name: 'apart' }])),
    )
    await db.transaction(schema, async (store) => {
      await store.get('Note', 1)
      await store.get('Task', 2)
      await store.dispatch(actions.delete((await store.get('Project', 1))!))
      await store.dispatch(actions.delete((await store.find('Folder', { where: { name: 'root' } }))[0]!))
    })
    await db.transaction(createSession(schema, { loadCascades: true }), async (store) =>
      store.dispatch(actions.delete((await store.get('Project', 2))!)),
    )
    return db.transaction(schema, async (store) => [
      (await store.find('Folder')).map(({ name }) => name),
      (await store.find('Note')).map(({ projectId, version }) => [projectId, version]),
      (await store.find('Comment')).length,
    ])
  },

  async cycles(db: Database) {
    await db.transaction(schema, async (store) => {
      for (const name of ['red', 'blue']) {
        const [team, lead] = [ref('Team', name), ref('Member')]
        await store.dispatch(actions.add(team, { name, members: [{ name: 'Same' }] }))
        await store.dispatch(actions.add(lead, { name: 'Same', team }))
        await store.dispatch(actions.link(team, 'lead', lead))
      }
    })
    await db.transaction(schema, async (store) =>
      store.dispatch(actions.delete((await store.get('Team', 1))!)),
    )
    const teams = await db.transaction(schema, (store) =>
      store.find('Team', { include: { lead: true, members: true } }),
    )
    return teams.map(({ name, lead, members }) => [name, lead?.name, members.length])
  },

  async keys(db: Database) {
    await addProjects(db)
    const desks = [{ number: 1, user: 'Ada' }, { number: 2, user: 'Bo' }, { number: 3 }]
    await db.transaction(schema, (store) => store.dispatch(actions.add('Site', { code: 'old', desks })))
    await db.transaction(schema, async (store) => {
      const site = (await store.get('Site', 'old', { include: { desks: true } }))!
      await store.dispatch(actions.update(site, { code: 'new' }))
      await store.dispatch(actions.update((await store.get('Label', 'label a'))!, { name: 'renamed' }))
    })
    await db.transaction(schema, async (store) => {
      const [first, second, third] = await store.find('Desk')
      await store.dispatch(actions.update(first!, { user: 'Bo' }))
      await store.dispatch(actions.update(second!, { user: 'Cy' }))
      await store.dispatch(actions.delete(third!))
      await store.dispatch(actions.add('Desk', { siteCode: 'new', number: 3, user: 'Ada' }))
    })
    return db.transaction(schema, async (store) => [
      (await store.find('Desk')).map(({ siteCode, user }) => `${siteCode} ${user}`),
      (await store.get('Task', 1, { include: { labels: true } }))!.labels,
    ])
  },

  async savepoints(db: Database) {
    await db.transaction(schema, async (store) => {
      await store.dispatch(actions.add('Project', { code: 'kept' }))
      await store.savepoint()
      await store.dispatch(actions.add('Project', { code: 'released' }))
      await store.savepoint()
      await store.dispatch(actions.add('Project', { code: 'undone' }))
      await store.find('Project')
      await store.rollbackSavepoint()
      await store.find('Project')
      await store.releaseSavepoint()
      await store.dispatch(actions.add('Project', { code: 'last' }))
    })
    const store = db.open(schema)
    await store.dispatch(actions.add('Project', { code: 'rolled back' }))
    await store.flush()
    await store.rollback()
    const projects = await store.find('Project')
    await store.close()
    return projects.map(({ id, code }) => `${id} ${code}`)
  },

  async failures(db: Database) {
    await addProjects(db)
    const twice = db.transaction(schema, (store) =>
      store.dispatch(actions.addAll('Project', [{ code: 'fresh' }, { code: 'a' }])),
    )
    const codes = [await codeOf(twice)]
    await db.transaction(schema, async (store) => {
      const twin = ref('Project')
      await store.dispatch(actions.add(twin, { code: 'b' }))
      codes.push(await codeOf(store.flush({ recoverable: true })))
      await store.dispatch(actions.update(twin, { code: 'e' }))
    })
    const stale = db.transaction(schema, async (store) => {
      const note = (await store.get('Note', 1))!
      await store.execute((kysely) => sql`update note set version = version + 1`.execute(kysely))
      await store.dispatch(actions.update(note, { text: 'Late' }))
    })
    codes.push(await codeOf(stale))
    const own = db.transaction(schema, (store) =>
      store.execute((kysely) => sql`select 1 / 0`.execute(kysely)),
    )
    return [...codes, await codeOf(own)]
  },

  async concurrency(db: Database) {
    await addProjects(db)
    const [first, second] = [db.open(schema), db.open(schema)]
    const notes = [(await first.get('Note', 1))!, (await second.get('Note', 1))!]
    await first.dispatch(actions.update(notes[0]!, { text: 'First' }))
    await second.dispatch(actions.update(notes[1]!, { text: 'Second' }))
    await first.commit()
    const seen = [
      (await second.withoutAutoflush(() => second.find('Note', { where: { text: 'First' } }))).length,
    ]
    seen.push(await codeOf(second.commit()))
    await second.rollback()
    const order: string[] = []
    const slowly = async (code: string, seconds: number) => {
      await db.transaction(schema, async (store) => {
        await store.execute((kysely) => sql`select pg_sleep(${seconds})`.execute(kysely))
        await store.dispatch(actions.add('Project', { code }))
      })
      order.push(code)
    }
    await Promise.all([slowly('slow', 0.6), slowly('quick', 0)])
    return [...seen, ...order]
  },
}
