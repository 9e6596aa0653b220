// A conformance file, as README.md in this folder describes it.
import { readFileSync } from 'node:fs'

export interface ForeignKey {
  readonly references: string
  readonly nullable: boolean
  readonly onDelete?: 'cascade' | 'set null'
}

export interface Relation {
  readonly kind: 'manyToOne' | 'oneToMany' | 'oneToOne' | 'manyToMany'
  readonly target: string
  readonly foreignKey?: string
  readonly through?: string
  readonly ownKey?: string
  readonly singleParent?: boolean
}

export interface Mapping {
  readonly entities: Record<
    string,
    {
      table: string
      foreignKeys: Record<string, ForeignKey>
      relations: Record<string, Relation>
      legacyIsOrphan?: boolean
    }
  >
  readonly joinTables?: Record<string, Record<string, ForeignKey>>
}

export interface Observation {
  events?: string[]
  states?: Record<string, string>
  value?: unknown
  rows?: Record<string, unknown[][]>
  error?: string
}

export interface Step {
  readonly do: string
  readonly object?: string
  readonly target?: string
  readonly relation?: string
  readonly attribute?: string
  readonly values?: Record<string, unknown>
  readonly data?: Record<string, unknown>
  readonly text?: string
  readonly expect?: Observation
}

export interface Case {
  readonly name: string
  readonly given?: Record<string, Record<string, unknown>[]>
  readonly steps: readonly Step[]
}

export interface CaseFile {
  readonly mapping: Mapping
  readonly ddl: readonly string[]
  readonly cases: readonly Case[]
}

export function readCaseFile(path: string): CaseFile {
  const bytes = readFileSync(path)
  const encoding =
    bytes[0] === 0xff || bytes[1] === 0
      ? 'utf-16le'
      : bytes[0] === 0xfe || bytes[0] === 0
        ? 'utf-16be'
        : 'utf-8'
  const file = JSON.parse(new TextDecoder(encoding, { fatal: true }).decode(bytes))
  if (!file?.mapping?.entities || !Array.isArray(file.ddl) || !Array.isArray(file.cases)) {
    throw new Error('it is not a conformance file, which has a mapping, a ddl and cases')
  }
  return file
}
