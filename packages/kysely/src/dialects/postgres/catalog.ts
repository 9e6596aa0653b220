// What the server knows of its tables. It is asked anew in each flush that needs it, under the role and the search
// path of that flush.
import type { Table } from '../../../../core/src/schema/model.js'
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
const COMMANDS = { update: 2, insert: 3, delete: 4 }

/** The table with its partitions and heirs. */
const FAMILY =
  'array(with recursive f(id) as (select c.oid union all select inhrelid from pg_inherits, f where inhparent = f.id) select id from f)'
const IS_REWRITTEN = `(c.relkind not in ('r', 'p') or c.relhasrules)`
/** A policy with a subquery or a function of the user's may read what earlier rows wrote. */
const POLICY_READS =
  '(row_security_active(c.oid) and exists (select from pg_policy where polrelid = c.oid ' +
  `and concat(polqual, polwithcheck) ~ 'SUBLINK|:funcid [0-9]{5}'))`

function hasRowTrigger(verb: Verb, without = 0): string {
  const bits = ROW | EVENTS[verb]
  return `exists (select from pg_trigger where tgrelid = any(${FAMILY}) and not tgisinternal and tgtype & ${bits | without} = ${bits})`
}

/** A BEFORE trigger runs as its row is inserted, and sees the earlier ones. An AFTER trigger waits for the last. */
const INSERTS_IN_ORDER = `not (${IS_REWRITTEN} or ${POLICY_READS} or ${hasRowTrigger('insert', BEFORE)})`
const TAKES_ON_CONFLICT = `not (${IS_REWRITTEN} or exists (select from pg_index where indrelid = any(${FAMILY}) and not indimmediate))`

function isUncounted(verb: Verb, table: string): string {
  return (
    `exists (select from pg_rewrite where ev_class = ${table} and is_instead and ev_type = '${COMMANDS[verb]}' ` +
    `and ev_action::text ~ ':commandType [234] ' and ev_action::text !~ ':commandType ${COMMANDS[verb]} ')`
  )
}

function constrained(condition: string): string {
  return (
    'array(select attname from pg_constraint join pg_attribute on attrelid = conrelid and attnum = any(conkey) ' +
    `where conrelid = c.oid and not condeferred and ${condition})`
  )
}

const ANSWERS = {
  isRewritten: IS_REWRITTEN,
  isTable: `c.relkind in ('r', 'p')`,
  policyReads: POLICY_READS,
  triggers: `array(select distinct tgtype from pg_trigger where tgrelid = any(${FAMILY}) and not tgisinternal)`,
  uncountedUpdate: isUncounted('update', 'c.oid'),
  uncountedDelete: isUncounted('delete', 'c.oid'),
  takesOnConflict: TAKES_ON_CONFLICT,
  selfReferences: constrained('confrelid = c.oid'),
  deferrable: constrained(`condeferrable and contype in ('p', 'u', 'x')`),
  mayRead: `has_table_privilege(c.oid, 'select')`,
  mayLock: `has_any_column_privilege(c.oid, 'update') and not row_security_active(c.oid)`,
  mayLoop: `exists (select from pg_language where lanname = 'plpgsql' and has_language_privilege(oid, 'usage'))`,
}

type Answers = Record<
  Exclude<keyof typeof ANSWERS, 'triggers' | 'selfReferences' | 'deferrable'>,
  boolean
> & {
  readonly triggers: number[]
  readonly selfReferences: string[]
  readonly deferrable: string[]
}

const QUERY =
  `select t.name as c0, json_build_object(${Object.entries(ANSWERS)
    .map(([name, sql]) => `'${name}', ${sql}`)
    .join(', ')})::text as c1 ` +
  'from unnest(array(select json_array_elements_text($1::text::json))) t(name), ' +
  'lateral (select * from pg_class where oid = to_regclass(t.name) offset 0) c'

function factsFrom(answers: Answers): Facts {
  const { isRewritten, isTable, triggers, selfReferences, takesOnConflict, mayLoop } = answers
  const mayLock = isTable && answers.mayLock
  const isWatched = isRewritten || answers.policyReads
  const firing = (verb: Verb): number[] => triggers.filter((type) => type & ROW && type & EVENTS[verb])
  return {
    watched: UNKNOWN.watched.filter((verb) => isWatched || firing(verb).length > 0),
    // A batch reads the columns that only some of its rows assign, and locks the rows that it deletes.
    forbidden: (['update', 'delete'] as const).filter(
      (verb) => !(verb === 'update' ? answers.mayRead : mayLock),
    ),
    selfReferences,
    deferrable: isTable ? answers.deferrable : null,
    isRewritten,
    uncounted: (['update', 'delete'] as const).filter((verb) =>
      verb === 'update' ? answers.uncountedUpdate : answers.uncountedDelete,
    ),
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
  if (need === 'countsDeletes') return `not ${isUncounted('delete', id)}`
  const condition =
    need === 'insertsInOrder' ? INSERTS_IN_ORDER : `${INSERTS_IN_ORDER} and ${TAKES_ON_CONFLICT}`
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
    const statement: Statement = { sql: QUERY, parameters: [JSON.stringify(names)] }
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
