// Tables that can tell a batch from its rows.
import type { Plan } from 'varve'
import type { Random } from '../random.js'
import type { Bench } from './bench.js'

export interface Tables {
  readonly ddl: readonly string[]
  /** What was chosen, for the report of a failure. */
  readonly traits: readonly string[]
  /** The table that holds the rows of `item`. */
  readonly base: string
  readonly join: string
  /** No rule or view stands in the way of ON CONFLICT, and no trigger can tell it from a look before the INSERT. */
  readonly takesUpserts: boolean
  /** Statements for the transaction that writes. */
  restrict(plan: Plan): string[]
}

export const STORED_ROWS = 8
const COLUMNS = ['name', 'parent_id', 'a', 'b', 'kind', 'c', 'stamp', 'version']

export function makeTables({ engine, isPostgres, role }: Bench, random: Random): Tables {
  const traits: string[] = []
  const has = (trait: string, probability: number): boolean =>
    random.chance(probability) && traits.push(trait) > 0
  const view = isPostgres && random.chance(0.3) ? random.pick(['simple', 'triggers', 'rules']) : undefined
  if (view !== undefined) traits.push(`view: ${view}`)
  const base = view === undefined ? 'item' : 'item_row'
  const isJoinRuled = isPostgres && has('join rule', 0.15)
  // A first rule on a join table that is in use fails one flush.
  const join = isJoinRuled ? 'ruled_tag' : 'item_tag'
  const serial = isPostgres ? 'serial' : engine === 'mysql' ? 'int auto_increment' : 'integer'
  const hasPairs = has('duplicate pairs', 0.25)
  const hasStamp = engine === 'mysql' && has('stamp', 0.5)
  const isSoft = isPostgres && view === undefined && has('soft delete', 0.15)
  const ids = random.shuffled(Array.from({ length: STORED_ROWS }, (_, at) => at + 1))
  const ddl = [
    `create table log (seq ${serial} primary key, what text)`,
    'create table tag_log (what text)',
    'create table tag (id int primary key)',
    `create table ${base} (id ${serial} primary key, name text, parent_id int references ${base} (id) on delete cascade, a int, b int default 7, kind int, c int, stamp int, version int, org int default 1, ` +
      (hasStamp ? `mark datetime default '2001-01-01' on update current_timestamp)` : 'mark int)'),
    `create table ${join} (item_id int, tag_id int${hasPairs ? '' : ', primary key (item_id, tag_id)'})`,
    'insert into tag values (1), (2), (3)',
    // The rows lie in an order that is neither that of their keys nor that of their depth.
    `insert into ${base} (id, name, a, kind, c, version) values ${ids.map((id) => `(${id}, 'old ${id}', ${id}, ${id % 2 ? '2, 0' : '1, null'}, 1)`).join(', ')}`,
    ...random
      .shuffled(
        ids
          .slice(1)
          .map((id, at) => `update ${base} set parent_id = ${ids[random.between(0, at)]} where id = ${id}`),
      )
      .slice(2),
    `insert into ${join} values ${[...ids, ...(hasPairs ? ids : [])].map((id) => `(${id}, ${(id % 3) + 1})`).join(', ')}`,
    ...(isPostgres ? [`select setval('${base}_id_seq', ${STORED_ROWS})`] : []),
    ...(hasStamp ? [`update item set mark = '2001-01-01'`] : []),
  ]

  let count = 0
  const trigger = (
    when: string,
    table: string,
    body: string,
    row = when.includes('delete') ? 'old' : 'new',
  ): void => {
    const name = `t${++count}`
    if (!isPostgres)
      return void ddl.push(`create trigger ${name} ${when} on ${table} for each row begin ${body}; end`)
    ddl.push(
      `create function ${name}() returns trigger language plpgsql security definer as $$ begin ${body}; return ${row}; end $$`,
      `create trigger ${name} ${when} on ${table} for each row execute function ${name}()`,
    )
  }
  const note = (what: string, row: string): string =>
    `insert into log (what) select concat_ws(' ', '${what}', ${row}.name, count(*), sum(a), sum(b)) from ${base}`
  for (const timing of ['before', 'after']) {
    for (const event of [
      'insert',
      'update',
      'delete',
      ...(engine === 'mysql' ? [] : ['update of a', 'update of b']),
    ]) {
      const when = `${timing} ${event}`
      if (has(when, 0.14)) trigger(when, base, note(when, event === 'delete' ? 'old' : 'new'))
    }
  }
  for (const event of ['insert', 'delete']) {
    if (has(`join ${event}`, 0.2))
      trigger(
        `after ${event}`,
        join,
        `insert into tag_log select concat_ws(' ', '${event}', ${event === 'insert' ? 'count(*)' : 'max(old.tag_id)'}) from ${event === 'insert' ? join : 'tag'}`,
      )
  }
  if (engine === 'mysql' && has('keys from a trigger', 0.2))
    trigger(
      'before insert',
      base,
      'if not coalesce(new.id, 0) then set new.id = 9000 - (select count(*) from item); end if',
    )
  if (engine !== 'mysql' && has('sibling trigger', 0.15))
    trigger(
      `${random.pick(['before', 'after'])} update of a`,
      base,
      `update ${base} set mark = coalesce(mark, 0) * 2 + new.a where id <> new.id and id <= ${STORED_ROWS}`,
    )
  if (isJoinRuled)
    ddl.push(`create rule noted as on insert to ${join} do also insert into tag_log values (new.tag_id)`)
  if (isSoft)
    ddl.push('create rule soft as on delete to item do instead update item set mark = -1 where id = old.id')
  if (isPostgres && has('update rule', 0.15))
    ddl.push(
      `create rule on_update as on update to ${base} do also ${note('rule', 'old')}`.replace(
        /count.*/,
        `(select sum(a) from ${base}))`,
      ),
    )
  if (isPostgres && has('insert rule', 0.15))
    ddl.push(`create rule on_insert as on insert to ${base} do also insert into log (what) values (new.name)`)

  if (view !== undefined) {
    const insert = `insert into item_row (id, ${COLUMNS.join(', ')}) values (new.id, ${COLUMNS.map((name) => `new.${name}`).join(', ')})`
    const update = `update item_row set ${COLUMNS.map((name) => `${name} = new.${name}`).join(', ')} where id = old.id`
    const remove = 'delete from item_row where id = old.id'
    ddl.push(`create view item as select ${view === 'triggers' ? 'distinct' : ''} * from item_row`)
    if (view !== 'simple')
      ddl.push(`alter view item alter id set default nextval('item_row_id_seq'), alter b set default 7`)
    for (const [event, body] of Object.entries({ insert, update, delete: remove })) {
      if (view === 'triggers') trigger(`instead of ${event}`, 'item', body)
      if (view === 'rules')
        ddl.push(
          `create rule v_${event} as on ${event} to item do instead ${body}${event === 'delete' ? '' : ' returning item_row.*'}`,
        )
    }
  }

  const isNarrow = isPostgres && has('narrow grants', 0.5)
  const hasPolicies = isNarrow && view === undefined && has('policies', 0.5)
  const check = random.pick([
    'true',
    `(select count(*) from item) < ${STORED_ROWS + 3}`,
    'parent_id is null or exists (select from item p where p.id = item.parent_id)',
  ])
  const restrict = ({ steps }: Plan): string[] => {
    if (!isNarrow) return []
    const needed = new Set<string>()
    for (const step of steps) {
      if (step.kind === 'link') needed.add(`insert on ${join}`)
      else if ('table' in step) needed.add(`delete on ${join}`)
      else if (step.kind === 'insert' || step.kind === 'update')
        for (const name of step.rows.flatMap(({ values }) => Object.keys(values)))
          needed.add(`${step.kind} (${name === 'parentId' ? 'parent_id' : name}) on item`)
      else if (step.kind === 'upsert') needed.add('insert on item').add('update on item')
      else needed.add('delete on item')
    }
    const updates = steps.some(({ kind }) => kind === 'update' || kind === 'upsert')
    const policies = [
      'alter table item enable row level security',
      `grant update on item to ${role}`,
      'create policy reads on item for select using (true)',
      'create policy deletes on item for delete using (true)',
      `create policy inserts on item for insert with check (${check})`,
      `create policy updates on item for update using (${updates})`,
    ]
    return [
      ...[...needed, `select on item, tag, ${join}`, 'usage on all sequences in schema public'].map(
        (what) => `grant ${what} to ${role}`,
      ),
      ...(hasPolicies ? policies : []),
      `set local role ${role}`,
    ]
  }
  const takesUpserts = !traits.some((trait) =>
    /^view|soft delete|(insert|update) rule|before insert/.test(trait),
  )
  return { ddl, traits, base, join, takesUpserts, restrict }
}
