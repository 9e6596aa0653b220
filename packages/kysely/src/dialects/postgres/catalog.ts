// What the server knows of its tables, and how to ask.
import type { Table } from '#core'
import { PLAIN_TABLE, type TableFacts, type Verb } from '../../sql/batching.js'
import type { Parameters, Scope } from '../../sql/scope.js'

export interface Facts extends TableFacts {
  /** A view, a foreign table or a table with rules: its statements may not take WITH, RETURNING or ON CONFLICT. */
  readonly isRewritten: boolean
  /** The verbs that a rule turns into another, so that the server counts no rows for them. */
  readonly uncounted: readonly Verb[]
  /** The verbs whose rows may pass a trigger or a constraint at the end of a statement only together. */
  readonly checkedAtEnd: readonly Verb[]
  /** Rows in their order may share an INSERT. */
  readonly insertsInOrder: boolean
  readonly takesOnConflict: boolean
  /** FOR UPDATE is allowed, and hides no row. It needs the UPDATE privilege, and applies the policies for UPDATE. */
  readonly mayLock: boolean
  /** PL/pgSQL may be used. */
  readonly mayLoop: boolean
  /** Nothing can tell one batch from several. */
  readonly maySplit: boolean
}

export const PLAIN: Facts = {
  ...PLAIN_TABLE,
  isRewritten: false,
  uncounted: [],
  checkedAtEnd: [],
  insertsInOrder: true,
  takesOnConflict: true,
  mayLock: true,
  mayLoop: true,
  maySplit: false,
}

/** For a table that the catalog does not show. If there is none, its first statement says so. */
const UNKNOWN: Facts = {
  watched: ['insert', 'update', 'delete'],
  forbidden: [],
  selfReferences: [],
  deferrable: null,
  isRewritten: true,
  uncounted: [],
  checkedAtEnd: [],
  insertsInOrder: false,
  takesOnConflict: false,
  mayLock: false,
  mayLoop: false,
  maySplit: false,
}

// Conditions on the row `c` of pg_class.

/** The bits of pg_trigger.tgtype. */
const [ROW, BEFORE, INSTEAD] = [1, 2, 64]
const EVENTS = { insert: 4, delete: 8, update: 16 }
/** The values of pg_rewrite.ev_type, which are also those of commandType in a rule's action. */
const COMMANDS = { update: '2', delete: '4' }
const FIRST_USER_OID = 16_384
/** The languages `internal` and `c`, as of uuid_generate_v4. */
const COMPILED = '12, 13'

/** The table with its partitions and heirs. */
const FAMILY =
  'case when c.relhassubclass then array(with recursive f(id) as (select c.oid union all ' +
  'select inhrelid from pg_inherits, f where inhparent = f.id) select id from f) else array[c.oid] end'
export const MAY_LOCK = `has_any_column_privilege(c.oid, 'update') and not row_security_active(c.oid)`
const IS_REWRITTEN = `(c.relkind not in ('r', 'p') or c.relhasrules)`
// A pattern stands in an aggregate, since in WHERE it may be tried on every rule or policy of the database.
/** A policy with a subquery or a function of the user's may read what earlier rows wrote. */
const POLICY_READS =
  `(row_security_active(c.oid) and (select bool_or(concat(polqual, polwithcheck) ~ 'SUBLINK|:funcid [0-9]{5}') ` +
  'from pg_policy where polrelid = c.oid) is true)'
/** On a row of pg_rewrite: it writes, but not with the verb that it replaces. */
const CHANGES_VERB = `ev_action::text ~ ':commandType [234] ' and strpos(ev_action::text, concat(':commandType ', ev_type, ' ')) = 0`

/**
 * The default of a column or of its domain calls a function of the user's, which may read the table. A volatile one
 * sees the earlier rows of its statement, and a stable one does not.
 */
function defaultCalls(volatility: 's' | 'v'): string {
  return (
    `exists (select from (select tableoid, oid from pg_attrdef where adrelid = c.oid union all ` +
    `select 'pg_type'::regclass, atttypid from pg_attribute where attrelid = c.oid and not atthasdef and atttypid >= ${FIRST_USER_OID}) o(class, id) ` +
    `where exists (select from pg_depend where classid = o.class and objid = o.id and refclassid = 'pg_proc'::regclass and ` +
    `(select provolatile = '${volatility}' and prolang not in (${COMPILED}) from pg_proc where oid = refobjid) offset 0))`
  )
}

/**
 * A BEFORE trigger runs as its row is inserted, and sees the earlier ones if it is volatile. An AFTER trigger waits for
 * the last. That is accepted beside a statement trigger, which would fire even for an INSERT that its guard has stopped.
 */
function insertsInOrder(family: string): string {
  const waits =
    `select bool_or(tgtype & ${ROW | BEFORE} = ${ROW}) and not bool_or(tgtype & ${ROW} = 0 and tgrelid = c.oid) ` +
    `or bool_or(tgtype & ${ROW | BEFORE} = ${ROW | BEFORE} and (select provolatile <> 'v' from pg_proc where oid = tgfoid)) ` +
    `from pg_trigger where tgrelid = any(${family}) and not tgisinternal and tgtype & ${EVENTS.insert} > 0`
  return `not (${IS_REWRITTEN} or ${POLICY_READS} or ${defaultCalls('s')} or (${waits}) is true)`
}

/** When the triggers fire whose functions the context of an error names. */
export const TRIGGER_FUNCTIONS =
  `select case when tgtype & ${BEFORE | INSTEAD} = 0 then 'after' else 'before' end as c0 ` +
  'from pg_trigger join pg_proc p on p.oid = tgfoid where not tgisinternal and ' +
  `strpos(translate($1::text, '."', ' '), concat(' ', translate(proname, '."', ' '), '()')) > 0`

function takesOnConflict(family: string): string {
  return `not (${IS_REWRITTEN} or exists (select from pg_index where indrelid = any(${family}) and not indimmediate))`
}

const ANSWERS = {
  isRewritten: IS_REWRITTEN,
  isTable: `c.relkind in ('r', 'p')`,
  policyReads: POLICY_READS,
  hasStableDefault: defaultCalls('s'),
  hasVolatileDefault: defaultCalls('v'),
  insertsInOrder: insertsInOrder('c.family'),
  triggers: 'array(select tgtype from pg_trigger where tgrelid = any(c.family) and not tgisinternal)',
  uncounted: `array(select case when ${CHANGES_VERB} then ev_type::text end from pg_rewrite where ev_class = c.oid and is_instead)`,
  takesOnConflict: takesOnConflict('c.family'),
  hasLateConstraint: `exists (select from pg_constraint where conrelid = any(c.family) and not condeferred and (condeferrable or confrelid = any(c.family)))`,
  constraints:
    `array(select json_build_array(contype = 'f', array(select attname from pg_attribute where attrelid = conrelid and attnum = any(conkey))) ` +
    `from pg_constraint where conrelid = c.oid and not condeferred and (confrelid = c.oid or condeferrable and contype in ('p', 'u', 'x')))`,
  mayRead: `has_table_privilege(c.oid, 'select')`,
  mayLock: MAY_LOCK,
  mayLoop: `exists (select from pg_language where lanname = 'plpgsql' and has_language_privilege(oid, 'usage'))`,
}

interface Lists {
  readonly triggers: readonly number[]
  readonly uncounted: readonly (string | null)[]
  readonly constraints: readonly (readonly [isForeignKey: boolean, columns: string[]])[]
}

type Answers = Lists & Record<Exclude<keyof typeof ANSWERS, keyof Lists>, boolean>

/** The subquery hides the list from the planner, which would otherwise plan a prepared statement anew each time. */
export const QUERY =
  `select t.name as c0, json_build_object(${Object.entries(ANSWERS)
    .map(([name, sql]) => `'${name}', ${sql}`)
    .join(', ')})::text as c1 ` +
  `from unnest((select $1::text[])) t(name), lateral (select c.oid, relkind, relhasrules, ${FAMILY} as family ` +
  'from pg_class c where c.oid = to_regclass(t.name) offset 0) c'

/** Fails unless the answers for the tables `$1` are `$2`. */
export const CHECK =
  `select (case when string_agg(c1, '' order by c0) = (select string_agg(x, '' order by n) from unnest($1::text[], $2::text[]) e(n, x)) then '0' ` +
  `else 'Varve reads these tables again, since their triggers, rules or grants have changed' end)::integer from (${QUERY}) a`

export function factsOf(answer: string | undefined): Facts {
  return answer === undefined ? UNKNOWN : factsFrom(JSON.parse(answer) as Answers)
}

function factsFrom(answers: Answers): Facts {
  const { isRewritten, isTable, triggers, insertsInOrder, takesOnConflict, mayLoop } = answers
  const mayLock = isTable && answers.mayLock
  const isWatched = isRewritten || answers.policyReads
  const firing = (verb: Verb): number[] => triggers.filter((type) => type & EVENTS[verb])
  const callsDefault = (verb: Verb): boolean =>
    verb === 'insert' && (answers.hasStableDefault || answers.hasVolatileDefault)
  // What lies behind a view is not known.
  const isCheckedAtEnd = (verb: Verb): boolean =>
    !isTable || answers.hasLateConstraint || firing(verb).some((type) => !(type & BEFORE))
  const checked = (inForeignKey: boolean): string[] =>
    answers.constraints.flatMap(([isForeignKey, columns]) => (isForeignKey === inForeignKey ? columns : []))
  const changes = ['update', 'delete'] as const
  return {
    watched: UNKNOWN.watched.filter(
      (verb) => isWatched || callsDefault(verb) || firing(verb).some((type) => type & ROW),
    ),
    // A batch reads the columns that only some of its rows assign, and locks the rows that it deletes.
    forbidden: changes.filter((verb) => !(verb === 'update' ? answers.mayRead : mayLock)),
    selfReferences: checked(true),
    deferrable: isTable ? checked(false) : null,
    isRewritten,
    uncounted: changes.filter((verb) => answers.uncounted.includes(COMMANDS[verb])),
    // Together, new rows would all get the same value from a stable default.
    checkedAtEnd: UNKNOWN.watched.filter(
      (verb) => isCheckedAtEnd(verb) && !(verb === 'insert' && answers.hasStableDefault),
    ),
    insertsInOrder,
    takesOnConflict,
    mayLock,
    mayLoop,
    maySplit:
      isTable && !isWatched && !callsDefault('insert') && triggers.length === 0 && !answers.hasLateConstraint,
  }
}

/** A statement that may be sent without the facts has one of these in its WHERE, and writes nothing unless it holds. */
export function guard(
  need: 'insertsInOrder' | 'links' | 'countsDeletes',
  table: Table,
  parameters: Parameters,
  scope: Scope,
): string {
  const id = `${parameters.add(scope.table(table))}::text::regclass`
  if (need === 'countsDeletes')
    return `(select bool_or(${CHANGES_VERB}) from pg_rewrite where ev_class = ${id} and is_instead and ev_type = '${COMMANDS.delete}') is not true`
  const condition = insertsInOrder(FAMILY) + (need === 'links' ? ` and ${takesOnConflict(FAMILY)}` : '')
  return `(select ${condition} from pg_class c where c.oid = ${id})`
}
