import { type KyselyPlugin, QueryNode, type SelectQueryNode, sql, WithSchemaPlugin } from 'kysely'
import { connect, createTables } from 'varve/kysely'
import { expect, test } from 'vitest'
import { availableEngines, testDatabase } from '../../../../test/support/database.js'
import { column, empty, library, schema } from './library.js'

const onSelect = (change: (node: SelectQueryNode) => SelectQueryNode): KyselyPlugin => ({
  transformQuery: ({ node }) => (node.kind === 'SelectQueryNode' ? change(node) : node),
  transformResult: async ({ result }) => result,
})
const from = (node: SelectQueryNode, source: object) =>
  ({ ...node, from: { kind: 'FromNode', froms: [source] } }) as SelectQueryNode
const aliased = (node: object) => ({ kind: 'AliasNode', node, alias: { kind: 'IdentifierNode', name: 't' } })

const PLUGINS = {
  'adds a condition': onSelect((node) =>
    QueryNode.cloneWithWhere(node, sql`deleted_at is null`.toOperationNode()),
  ),
  'drops the limit': onSelect((node) => ({ ...node, limit: undefined })),
  'adds a comment': onSelect((node) => QueryNode.cloneWithEndModifier(node, sql`/* a */`.toOperationNode())),
  'gives the table an alias': onSelect((node) => from(node, aliased(node.from!.froms[0]!))),
  'wraps the query': onSelect((node) => from(node, aliased(node))),
  'reads from a function': onSelect((node) => from(node, aliased(sql`visible()`.toOperationNode()))),
  'refuses unknown tables': onSelect((node) => {
    if (JSON.stringify(node).includes('probe')) throw new Error('No such table.')
    return node
  }),
}

test.each(availableEngines())('no plugin hides that the database is %s', async (engine) => {
  const { kysely } = await testDatabase(schema, { engine })
  for (const [text, plugin] of Object.entries(PLUGINS))
    await connect(kysely.withPlugin(plugin)).commit(empty.add('Audit', { text }))
  expect(await column(kysely, 'select text from audit order by id')).toEqual(Object.keys(PLUGINS))
})

test('no plugin, before or after it, hides the schema of a tenant', async () => {
  const { kysely, audits } = await library()
  await kysely.schema.createSchema('a').execute()
  await createTables(kysely.withSchema('a'), schema)
  for (const [text, plugin] of Object.entries(PLUGINS)) {
    const changed = kysely.withPlugin(plugin)
    for (const tenant of [changed.withSchema('a'), changed.withPlugin(new WithSchemaPlugin('a'))])
      await connect(tenant).commit(empty.add('Audit', { text }))
  }
  expect(await column(kysely, 'select text from a.audit')).toHaveLength(2 * Object.keys(PLUGINS).length)
  expect(await audits()).toEqual([])
})

test('a plugin that refuses every query is not passed over', async () => {
  const { kysely, audits } = await library()
  const refusing = onSelect(() => {
    throw new Error('No tenant.')
  })
  await expect(
    connect(kysely.withPlugin(refusing)).commit(empty.add('Audit', { text: 'a' })),
  ).rejects.toThrow('No tenant.')
  expect(await audits()).toEqual([])
})
