// The tables of a conformance file: creating, filling and reading them with plain Kysely.
import { type Kysely, sql } from 'kysely'
import type { AnyTables, Engine } from '../support/engines.js'
import type { Case, CaseFile, ForeignKey, Mapping } from './format.js'

interface Table {
  readonly name: string
  readonly columns: readonly string[]
  readonly key: readonly string[]
  readonly foreignKeys: Record<string, ForeignKey>
}

function tablesOf({ entities, joinTables = {} }: Mapping): Table[] {
  return [
    ...Object.values(entities).map(({ table, foreignKeys }) => ({
      name: table,
      columns: ['id', 'name', ...Object.keys(foreignKeys)],
      key: ['id'],
      foreignKeys,
    })),
    ...Object.entries(joinTables).map(([name, foreignKeys]) => ({
      name,
      columns: Object.keys(foreignKeys),
      key: Object.keys(foreignKeys),
      foreignKeys,
    })),
  ]
}

/** The given rows may refer to each other in a cycle. */
async function withoutForeignKeys(
  kysely: Kysely<AnyTables>,
  engine: Engine,
  work: (kysely: Kysely<AnyTables>) => Promise<void>,
): Promise<void> {
  const settings = {
    sqlite: ['pragma foreign_keys = off', 'pragma foreign_keys = on'],
    mysql: ['set foreign_key_checks = 0', 'set foreign_key_checks = 1'],
  }
  const [off, on] = settings[engine as 'sqlite'] ?? [
    'set session_replication_role = replica',
    'reset session_replication_role',
  ]
  await kysely.connection().execute(async (connection) => {
    await sql.raw(off!).execute(connection)
    await work(connection).finally(() => sql.raw(on!).execute(connection))
  })
}

export async function createCaseTables(
  kysely: Kysely<AnyTables>,
  engine: Engine,
  { mapping, ddl }: CaseFile,
): Promise<void> {
  if (engine === 'postgres' || engine === 'pglite') {
    for (const statement of ddl) await sql.raw(statement).execute(kysely)
    return
  }
  await withoutForeignKeys(kysely, engine, async (connection) => {
    for (const { name, columns, key, foreignKeys } of tablesOf(mapping)) {
      let table = connection.schema.createTable(name).addPrimaryKeyConstraint(`${name}_pkey`, key as never)
      for (const column of columns) {
        const reference = foreignKeys[column]
        table = table.addColumn(column, column === 'name' ? 'text' : 'integer', (built) =>
          reference?.nullable === false ? built.notNull() : built,
        ) as never
        if (reference === undefined) continue
        const parent = mapping.entities[reference.references]!.table
        table = table.addForeignKeyConstraint(
          `${name}_${column}_fkey`,
          [column] as never,
          parent,
          ['id'],
          (built) => built.onDelete(reference.onDelete ?? 'no action'),
        )
      }
      await table.execute()
    }
  })
}

export async function fillTables(
  kysely: Kysely<AnyTables>,
  engine: Engine,
  mapping: Mapping,
  { given = {} }: Case,
): Promise<void> {
  await withoutForeignKeys(kysely, engine, async (connection) => {
    for (const { name } of tablesOf(mapping)) {
      await connection.deleteFrom(name).execute()
      if (given[name]?.length) await connection.insertInto(name).values(given[name]).execute()
    }
  })
}

export async function readTables(
  kysely: Kysely<AnyTables>,
  mapping: Mapping,
): Promise<Record<string, unknown[][]>> {
  const tables: Record<string, unknown[][]> = {}
  for (const { name, columns } of tablesOf(mapping)) {
    const rows = await kysely.selectFrom(name).selectAll().execute()
    tables[name] = rows.map((row) => columns.map((column) => row[column]))
  }
  return tables
}
