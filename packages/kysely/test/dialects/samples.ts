import {
  bigint,
  boolean,
  bytes,
  date,
  enumeration,
  float,
  integer,
  json,
  jsonNull,
  numeric,
  text,
  timestamp,
  timestamptz,
  uuid,
} from 'varve'

export const AWKWARD_TEXT = [
  '',
  ' ',
  'a ',
  'NULL',
  'null',
  "it's",
  '"q"',
  'back\\slash\\',
  "\\'",
  '{a,b}',
  '? ?? $1 :name',
  '-- /* */',
  '01',
  '1e3',
  'line\r\nbreak\t\x1a',
  '\ufeffé 漢 😀',
]

/** For each column type, values that every database holds. */
export const SAMPLES = {
  integer: [integer(), [0, -1, 2 ** 31 - 1, -(2 ** 31)]],
  bigint: [bigint(), [9007199254740993n, 0n, 2n ** 63n - 1n, -(2n ** 63n)]],
  numeric: [
    numeric(),
    [
      '123456789012345678901234567890',
      '-0.000000000000000000000000000001',
      '0',
      '0.1',
      '9007199254740993',
      '12345678901234567.89',
    ],
  ],
  'sized numeric': [
    numeric({ precision: 30, scale: 2 }),
    ['1234567890123456789012345678.90', '1.50', '-0.01', '0.00', '7.00'],
  ],
  float: [float(), [0.1 + 0.2, 0, 5e-324, Number.MAX_VALUE, -Math.PI * 1e-300, 2 ** 53 + 2, 1e21]],
  boolean: [boolean(), [true, false]],
  text: [text(), AWKWARD_TEXT],
  'sized text': [text({ length: 2 }), ['😀😀', 'a ', '']],
  uuid: [uuid(), ['0a1b2c3d-0000-4000-8000-00000000ffff']],
  date: [date(), ['2024-03-10', '2024-02-29', '0001-01-01', '1582-10-10', '9999-12-31']],
  timestamp: [
    timestamp(),
    [
      '2024-03-10T02:30:00.345001',
      '2024-11-03T01:30:00',
      '0001-01-01T00:00:00',
      '9999-12-31T23:59:59.999999',
    ],
  ],
  timestamptz: [
    timestamptz(),
    ['2024-03-10T09:30:00.345001Z', '2024-11-03T09:30:00.5Z', '1800-01-01T00:00:00Z'],
  ],
  json: [
    json(),
    [[], [{ a: 1 }], 'text', 'null', jsonNull, {}, 0, 1.5, false, { snake_case: { 'a"b': AWKWARD_TEXT } }],
  ],
  bytes: [
    bytes(),
    [Uint8Array.of(0x00, 0x5c, 0xff), new Uint8Array(), Uint8Array.from({ length: 256 }, (_, at) => at)],
  ],
  enum: [
    enumeration(['draft', "it's", 'a\\b', 'é?', '01', 'NULL']),
    ['draft', "it's", 'a\\b', 'é?', '01', 'NULL'],
  ],
} as const
