// Column types and collations under which different texts may be one value. Which ones are is left to the database.
import type { Engine } from '../../support/engines.js'

export interface KeyType {
  readonly engine: Engine
  /** As CREATE TABLE has it. */
  readonly sql: string
  /** What the schema says of it, if anything. */
  readonly declared?: string
  /** The type of the columns that refer to it, where that is another. */
  readonly referring?: string
  readonly values: readonly string[]
}

const WORDS = [
  'Ada',
  'ADA',
  'ada',
  'Ada ',
  'ada  ',
  'Adá',
  'ADÁ',
  'bob',
  'Bob',
  'bob ',
  'straße',
  'STRASSE',
  'Øl',
  'øl',
  "o'n",
  "O'N",
  'eve',
  '名',
  '名 ',
]
const ADDRESSES = [
  '10.0.0.1',
  '10.0.0.1/32',
  '10.0.0.1/24',
  '10.0.0.2',
  '10.0.0.2/32',
  '::1',
  '0:0:0:0:0:0:0:1',
  '::1/128',
  '2001:DB8::A',
  '2001:0db8::a',
]
const NETWORKS = [
  '10.1.0.0/16',
  '10.1/16',
  '10.1.0.0/24',
  '10.0.0.1',
  '10.0.0.1/32',
  '2001:DB8::/32',
  '2001:0db8:0::/32',
]
const HARDWARE = [
  '08:00:2b:01:02:03',
  '08-00-2B-01-02-03',
  '0800.2b01.0203',
  '08002b010203',
  '08:00:2b:01:02:04',
  '08002B:010204',
  '00:00:00:00:00:01',
  '000000000001',
]
const SPANS = [
  '1 day',
  '24 hours',
  '24:00:00',
  'P1D',
  '1 mon',
  '30 days',
  'P1M',
  '90 minutes',
  '01:30:00',
  'PT1H30M',
  '1 year',
  '360 days',
  '1 hour ago',
  '-01:00:00',
]
const NUMBERS = ['1', '1.0', '01', '1.50', '1.5', '2', '2.00', '10']
const IPV6 = [
  '::1',
  '0:0:0:0:0:0:0:1',
  '2001:DB8::A',
  '2001:0db8::a',
  '2001:db8::b',
  '2001:db8:0::B',
  'fe80::1',
]

export const SET_UP: Record<Engine, readonly string[]> = {
  postgres: [
    'create extension citext',
    "create collation no_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
    "create collation no_accents (provider = icu, locale = 'und-u-ks-level1', deterministic = false)",
    'create domain handle as citext',
    'create domain host as inet',
  ],
  pglite: ['create domain span as interval'],
  sqlite: [],
  mysql: [],
}

const declared = (engine: Engine, sql: string, values: readonly string[]): KeyType => ({
  engine,
  sql,
  declared: sql,
  values,
})
const undeclared = (engine: Engine, sql: string): KeyType => ({ engine, sql, values: WORDS })

export const KEY_TYPES: readonly KeyType[] = [
  undeclared('postgres', 'text'),
  undeclared('postgres', 'text collate no_case'),
  declared('postgres', 'text collate no_accents', WORDS),
  declared('postgres', 'citext', WORDS),
  declared('postgres', 'handle', WORDS),
  declared('postgres', 'char(9)', WORDS),
  declared('postgres', 'inet', ADDRESSES),
  declared('postgres', 'host', ADDRESSES),
  declared('postgres', 'cidr', NETWORKS),
  declared('postgres', 'macaddr', HARDWARE),
  declared('postgres', 'interval', SPANS),
  declared('postgres', 'numeric', NUMBERS),
  declared('pglite', 'char(9)', WORDS),
  declared('pglite', 'inet', ADDRESSES),
  declared('pglite', 'span', SPANS),
  undeclared('sqlite', 'text'),
  undeclared('sqlite', 'text collate nocase'),
  undeclared('sqlite', 'text collate rtrim'),
  declared('sqlite', 'text collate nocase', WORDS),
  { ...declared('sqlite', 'text collate nocase', WORDS), referring: 'text' },
  undeclared('mysql', 'varchar(20) character set utf8mb4'),
  undeclared('mysql', 'varchar(20) collate utf8mb4_unicode_520_ci'),
  undeclared('mysql', 'varchar(20) collate utf8mb4_bin'),
  undeclared('mysql', 'varchar(20) collate utf8mb4_nopad_bin'),
  {
    ...undeclared('mysql', 'varchar(20) character set latin1'),
    values: WORDS.filter((word) => !word.includes('名')),
  },
  undeclared('mysql', 'char(9) character set utf8mb4'),
  declared('mysql', 'char(9) character set utf8mb4', WORDS),
  declared('mysql', 'inet6', IPV6),
]
