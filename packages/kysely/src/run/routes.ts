import type { Kysely } from 'kysely'
import { VarveError } from 'varve'
import type { Model } from '#core'
import { schemaOf } from '../dialects/schema-of.js'
import type { AnyTables } from '../sql/query.js'

type Database = Kysely<AnyTables>

/** Which database each entity lives in. */
export class Routes {
  /** Each once, the main one first. */
  readonly databases: readonly Database[]

  constructor(
    readonly main: Database,
    private readonly binds: ReadonlyMap<string, Database>,
  ) {
    this.databases = [...new Set([main, ...binds.values()])]
    if (this.databases.some(({ isTransaction }) => isTransaction !== main.isTransaction)) {
      throw new VarveError(
        'invalid-option',
        'Either every database of a handle is a transaction of yours, or none is.',
      )
    }
  }

  databaseOf(entity: string | undefined): Database {
    return (entity === undefined ? undefined : this.binds.get(entity)) ?? this.main
  }

  /** Whether each entity that is bound here has the same pool and database schema there. */
  areKeptBy(other: Routes, model: Model): boolean {
    const isAlike = (here: Database, there: Database): boolean =>
      here === there ||
      (here.getExecutor().adapter === there.getExecutor().adapter &&
        schemaOf(here, model) === schemaOf(there, model))
    return (
      other === this || [...this.binds].every(([entity, here]) => isAlike(here, other.databaseOf(entity)))
    )
  }

  /** Refuses a schema that the binds do not fit. */
  check(model: Model): void {
    if (this.binds.size === 0) return
    for (const name of this.binds.keys()) model.entityNamed(name)
    for (const { table, ends } of model.joins) {
      const [first, second] = ends.map(({ side }) => side.owner.name)
      if (this.databaseOf(first) === this.databaseOf(second)) continue
      throw new VarveError(
        'unsupported',
        `${first} and ${second} are bound to different databases, so no query can join them through ${table}. Map that table as an entity.`,
      )
    }
  }
}
