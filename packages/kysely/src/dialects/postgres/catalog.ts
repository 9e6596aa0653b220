// What the server knows of its tables. It is asked anew in each flush that needs it, under the role and the search
// path of that flush.
import type { Table } from '#core'
import { PLAIN_TABLE, type TableFacts, type Verb } from '../../sql/batching.js'
import type { Job, RawResult, Statement } from '../../sql/dialect.js'
import { andThen } from '../../sql/jobs.js'
import type { Parameters, Scope } from '../../sql/scope.js'

export interface Facts extends TableFacts {
  /** A view, a foreign table or a table with rules: its statements may not take WITH, RETURNING or ON CONFLICT. */
  readonly isRewritten: boolean
  /** The verbs that a rule turns into another, so that the server counts no rows for them. */
  readonly uncounted: readonly Verb[]
  /** An INSERT of rows in their order does what one for each would. */
  readonly insertsInOrder: boolean
  readonly takesOnConflict: boolean
  /** FOR UPDATE is allowed, and hides no row. It needs the UPDATE privilege, and applies the policies for UPDATE. */
  readonly mayLock: boolean
  /** PL/pgSQL may be used. */
  readonly mayLoop: boolean
}

const PLAIN: Facts = {
  ...PLAIN_TABLE,
  isRewritten: false,
  uncounted: [],
  insertsInOrder: true,
  takesOnConflict: true,
  mayLock: true,
  mayLoop: true,
}

/** For a table that the catalog does not show. If there is none, its first statement says so. */
const UNKNOWN: Facts = {
  watched: ['insert', 'update', 'delete'],
  forbidden: [],
  selfReferences: [],
  deferrable: null,
  isRewritten: true,
  uncounted: [],
  insertsInOrder: false,
  takesOnConflict: false,
  mayLock: false,
  mayLoop: false,
}

// Conditions on the row `c` of pg_class.

/** The bits of pg_trigger.tgtype. */
const [ROW, BEFORE] = [1, 2]
const EVENTS = { insert: 4, delete: 8, update: 16 }
/** The values of pg_rewrite.ev_type, which are also those of commandType in a rule's action. */
const COMMANDS = { update: '2', delete: '4' }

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

/** A BEFORE trigger runs as its row is inserted, and sees the earlier ones. An AFTER trigger waits for the last. */
const INSERTS_IN_ORDER =
  `not (${IS_REWRITTEN} or ${POLICY_READS} or exists (select from pg_trigger where tgrelid = any(${FAMILY}) ` +
  `and not tgisinternal and tgtype & ${ROW | BEFORE | EVENTS.insert} = ${ROW | EVENTS.insert}))`

function takesOnConflict(family: string): string {
  return `not (${IS_REWRITTEN} or exists (select from pg_index where indrelid = any(${family}) and not indimmediate))`
}

const ANSWERS = {
  isRewritten: IS_REWRITTEN,
  isTable: `c.relkind in ('r', 'p')`,
  policyReads: POLICY_READS,
  triggers: 'array(select tgtype from pg_trigger where tgrelid = any(c.family) and not tgisinternal)',
  uncounted: `array(select case when ${CHANGES_VERB} then ev_type::text end from pg_rewrite where ev_class = c.oid and is_instead)`,
  takesOnConflict: takesOnConflict('c.family'),
  checkedAtEnd:
    `array(select json_build_array(contype = 'f', array(select attname from pg_attribute where attrelid = conrelid and attnum = any(conkey))) ` +
    `from pg_constraint where conrelid = c.oid and not condeferred and (confrelid = c.oid or condeferrable and contype in ('p', 'u', 'x')))`,
  mayRead: `has_table_privilege(c.oid, 'select')`,
  mayLock: MAY_LOCK,
  mayLoop: `exists (select from pg_language where lanname = 'plpgsql' and has_language_privilege(oid, 'usage'))`,
}

interface Lists {
  readonly triggers: readonly number[]
  readonly uncounted: readonly (string | null)[]
  readonly checkedAtEnd: readonly (readonly [isForeignKey: boolean, columns: string[]])[]
}

type Answers = Lists & Record<Exclude<keyof typeof ANSWERS, keyof Lists>, boolean>

const QUERY =
  `select t.name as c0, json_build_object(${Object.entries(ANSWERS)
    .map(([name, sql]) => `'${name}', ${sql}`)
    .join(', ')})::text as c1 ` +
  `from unnest($1::text[]) t(name), lateral (select c.oid, relkind, relhasrules, ${FAMILY} as family ` +
  'from pg_class c where c.oid = to_regclass(t.name) offset 0) c'

function factsFrom(answers: Answers): Facts {
  const { isRewritten, isTable, triggers, takesOnConflict, mayLoop } = answers
  const mayLock = isTable && answers.mayLock
  const isWatched = isRewritten || answers.policyReads
  const firing = (verb: Verb): number[] => triggers.filter((type) => type & ROW && type & EVENTS[verb])
  const checked = (inForeignKey: boolean): string[] =>
    answers.checkedAtEnd.flatMap(([isForeignKey, columns]) => (isForeignKey === inForeignKey ? columns : []))
  const changes = ['update', 'delete'] as const
  return {
    watched: UNKNOWN.watched.filter((verb) => isWatched || firing(verb).length > 0),
    // A batch reads the columns that only some of its rows assign, and locks the rows that it deletes.
    forbidden: changes.filter((verb) => !(verb === 'update' ? answers.mayRead : mayLock)),
    selfReferences: checked(true),
    deferrable: isTable ? checked(false) : null,
    isRewritten,
    uncounted: changes.filter((verb) => answers.uncounted.includes(COMMANDS[verb])),
    insertsInOrder: !isWatched && firing('insert').every((type) => type & BEFORE),
    takesOnConflict,
    mayLock,
    mayLoop,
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
  const condition =
    need === 'insertsInOrder' ? INSERTS_IN_ORDER : `${INSERTS_IN_ORDER} and ${takesOnConflict(FAMILY)}`
  return `(select ${condition} from pg_class c where c.oid = ${id})`
}

/** The facts that one flush has read. */
export class Catalog {
  readonly #facts = new Map<string, Facts>()

  constructor(
    private readonly hints: Map<string, boolean>,
    private readonly scope: Scope,
  ) {}

  /** A table whose facts were not read is taken to be plain. */
  of(table: Table): Facts {
    return this.#facts.get(this.scope.table(table)) ?? PLAIN
  }

  /** Whether a guarded INSERT would have written when the facts were last read. Undefined if they never were. */
  hint(table: Table): boolean | undefined {
    return this.hints.get(this.scope.table(table))
  }

  /** Makes a job once the facts of these tables are known. */
  with(tables: readonly Table[], jobOf: () => Job): Job {
    const lacking = tables.filter((table) => !this.#facts.has(this.scope.table(table)))
    if (lacking.length === 0) return jobOf()
    const names = [...new Set(lacking.map((table) => this.scope.table(table)))]
    const list = names.map((name) => `"${name.replace(/["\\]/g, '\\$&')}"`).join()
    const statement: Statement = { sql: QUERY, parameters: [`{${list}}`] }
    return andThen([statement], ([result]) => (this.#read(lacking, result!), jobOf()))
  }

  #read(tables: readonly Table[], { rows }: RawResult): void {
    const found = new Map(rows.map(({ c0, c1 }) => [c0, factsFrom(JSON.parse(c1 as string) as Answers)]))
    for (const table of tables) {
      const name = this.scope.table(table)
      const facts = found.get(name) ?? UNKNOWN
      this.#facts.set(name, facts)
      this.hints.set(name, facts.insertsInOrder && ('key' in table || facts.takesOnConflict))
    }
  }
}
