/** One way in which a database differs from a schema, such that a flush can fail or do less than it means to. */
export interface SchemaDifference {
  /** The stable reason. Later releases may add codes, so keep a default branch. */
  readonly code:
    | 'missing-table'
    | 'missing-column'
    | 'unmapped-column'
    | 'type-mismatch'
    | 'narrower-type'
    | 'not-nullable'
    | 'missing-default'
    | 'not-writable'
    | 'key-mismatch'
    | 'unique-mismatch'
    | 'foreign-key-mismatch'
  /** The place, the difference and the remedy, for people. It may be reworded. */
  readonly message: string
  /** The table's name in the database. */
  readonly table: string
  /** Absent for a join table. */
  readonly entity?: string
  /** The column's name in the database. */
  readonly column?: string
  /** The name of the database's constraint or unique index. */
  readonly constraint?: string
}

/** A difference before it is given its table. */
export type Finding = Pick<SchemaDifference, 'code' | 'message' | 'column' | 'constraint'>
