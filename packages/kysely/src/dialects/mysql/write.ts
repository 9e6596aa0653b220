import { writtenColumns } from '../../sql/changes.js'
import type { Syntax } from '../../sql/chunked/syntax.js'
import { chunkedWriter } from '../../sql/chunked/write.js'
import type { Share, Writer } from '../../sql/dialect.js'
import type { Scope } from '../../sql/scope.js'
import { checkPlan, readFacts } from './catalog.js'
import { deleteRows, locate, update } from './change.js'
import { insertAndTellKey, insertForKeys } from './keys.js'
import { upsertWays } from './upsert.js'
import { assigned } from './values.js'

const syntax: Syntax = {
  hasRaces: true,
  // It would hold back ON UPDATE CURRENT_TIMESTAMP, and pass the value through the type of the CASE.
  keepsBySelfAssignment: false,
  triggersMayWriteSources: false,
  // It does unless the connection was opened without FOUND_ROWS.
  countsMatches: false,
  noTable: ' from dual',
  forUpdate: ' for update',
  // An alias would need a default database.
  deleteFrom: (table) => [`delete ${table} from ${table}`, table],
  // Literals differ in collation, and a UNION refuses to choose.
  inUnion: ({ type }, value) =>
    type.kind === 'text' || type.kind === 'enum' ? `convert(${value} using utf8mb4)` : value,
  async prepare(steps, tables, scope, run) {
    await checkPlan(steps, scope, run)
    return readFacts(tables, scope, run)
  },
  keysNeedFacts: true,
  assigned,
  // DEFAULT in an AUTO_INCREMENT column is 0.
  takesDefault: ({ isKey, definition }) => !isKey && definition.defaultSql !== undefined,
  // A CASE cannot find a row whose key is half changed.
  goesRowByRow: (step, entity) =>
    step.kind === 'update' && writtenColumns(entity, step.rows).filter(({ isKey }) => isKey).length > 1,
  locate,
  update,
  delete: deleteRows,
  upsert: (upsert, facts, scope) => upsertWays(upsert, facts, syntax, scope),
  insertAndTellKey: (entity, row, scope) => insertAndTellKey(entity, row, syntax, scope),
  insertForKeys: (entity, parts, facts, scope) => insertForKeys(entity, parts, facts, syntax, scope),
}

export function writer(share: Share, scope: Scope): Writer {
  return chunkedWriter(share, syntax, scope)
}
