import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'
import { expect, onTestFinished, test } from 'vitest'
import { hasChromium, launchChromium } from '../../cli/test/chromium.js'
import { ROOT } from '../../cli/test/command.js'

const USE = `{
  const { belongsTo, createSession, defineSchema, deserialize, entity, explain, hasMany, integer, plan, ref, serialize, text } = varve
  const schema = defineSchema({
    Author: entity({ id: integer().primaryKey().generated(), name: text(), books: hasMany('Book', { inverse: 'author' }) }),
    Book: entity({ id: integer().primaryKey().generated(), authorId: integer(), author: belongsTo('Author', { foreignKey: 'authorId' }) }),
  })
  const ada = ref('Author')
  const session = createSession(schema).add(ada, { name: 'Ada', books: [{}] }).update(ada, (draft) => { draft.name += ' L.' })
  explain(plan(deserialize(schema, serialize(session))), { values: true })
}`

test.skipIf(!hasChromium)('a bundle of varve alone runs in Chromium', async () => {
  const { outputFiles, metafile } = await build({
    stdin: { contents: "export * from 'varve'", resolveDir: ROOT },
    tsconfig: `${ROOT}tsconfig.json`,
    bundle: true,
    minify: true,
    platform: 'browser',
    globalName: 'varve',
    metafile: true,
    write: false,
  })
  expect(
    Object.keys(metafile.inputs).filter(
      (path) => !/^<stdin>$|packages\/core\/|node_modules\/immer\//.test(path),
    ),
  ).toEqual([])
  const { contents, text } = outputFiles[0]!
  const kB = ({ length }: Uint8Array) => (length / 1000).toFixed(1)
  console.log(`The bundle of varve: ${kB(contents)} kB minified, ${kB(gzipSync(contents))} kB gzipped`)

  const browser = await launchChromium()
  onTestFinished(() => browser.close())
  const page = await browser.newPage()
  await page.addScriptTag({ content: text })
  expect(await page.evaluate(USE)).toMatch(/1\. insert Author[^]*name = "Ada L\."[^]*2\. insert Book/)
})
