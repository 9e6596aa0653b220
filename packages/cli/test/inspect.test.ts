import { fileURLToPath, pathToFileURL } from 'node:url'
import type { Browser } from 'playwright-core'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { actions, publish, record, schema, scratchFile } from '../../testing/test/shop.js'
import { VERSION_1 } from '../../testing/test/version-1.js'
import { hasChromium, launchChromium } from './chromium.js'
import { varve } from './command.js'

describe.skipIf(!hasChromium)('the page of varve inspect', () => {
  let browser: Browser
  beforeAll(async () => void (browser = await launchChromium()))
  afterAll(() => browser.close())

  /** The test fails if the page reports an error or loads anything. */
  async function open(fixture: string) {
    const out = scratchFile('page.html')
    expect(await varve(['inspect', fixture, '--out', out])).toMatchObject({ code: 0, stderr: '' })
    const page = await browser.newPage({ viewport: { width: 1400, height: 800 } })
    const address = pathToFileURL(out).href
    const faults: string[] = []
    page.on('pageerror', ({ message }) => faults.push(message))
    page.on('console', (message) => faults.push(message.text()))
    page.on('request', (request) => request.url().startsWith(address) || faults.push(request.url()))
    onTestFinished(() => page.close().then(() => expect(faults).toEqual([])))
    await page.goto(address)
    const section = (title: string) =>
      page.locator('details', { has: page.locator('summary', { hasText: title }) }).innerText()
    const statusesOf = (name: string) =>
      page
        .locator('.row', { hasText: name })
        .locator('.bar')
        .evaluateAll((bars) => bars.map((bar) => bar.classList[1]))
    return { page, section, statusesOf }
  }

  test('shows objects against steps, and for a step its action, events, changes, plan and SQL', async () => {
    const { page, section, statusesOf } = await open(fileURLToPath(VERSION_1))
    expect(await statusesOf('Mary')).toEqual([
      'pending',
      'persistent',
      'persistent',
      'marked',
      'deleted',
      'detached',
    ])

    await page.locator('.step[title^="Step 9:"] b').click()
    expect(await section('Action')).toContain('varve/update')
    expect(await section('Changes')).toMatch(/Author 1\s+edited\s+name\s+"Ada" → "Ada Lovelace"/)

    for (let presses = 0; presses < 3; presses++) await page.keyboard.press('ArrowRight')
    expect(await section('Plan')).toMatch(/Book 2\s+orphan of Author 1.books/)
    expect(await section('SQL')).toContain('delete from "book"')
    expect(await section('Events')).toMatch(/persistentToDeleted\s*3/)

    await page.reload()
    await page.locator('.planned .link', { hasText: 'Book 2' }).click()
    expect(await page.locator('.card').innerText()).toMatch(/deleted[^]*"Letters"/)

    await page.getByLabel('Changed in this step').check()
    expect(await page.locator('.label b').allInnerTexts()).toEqual([
      'Author 1',
      'Author 2',
      'Book 2',
      'Book 3',
    ])

    await page.locator('.step.failed b').click()
    expect(await page.locator('p.error').innerText()).toContain('unique-violation')
  })

  test('shows what each transaction wrote in the end, for a file that is matched by that', async () => {
    const file = scratchFile()
    await record(file, publish, { match: 'writes' })
    const { page, section } = await open(file)
    expect(await page.locator('header').innerText()).toContain('matched by writes')
    expect(await section('Net writes')).toMatch(
      /insert Book 1\s+title = "Notes".*authorId = 1[^]*link book_tag \(1, "maths"\)/,
    )
    await page.locator('.planned .link', { hasText: 'insert Author 2' }).click()
    expect(await page.locator('.card').innerText()).toContain('"Mary"')
  })

  test("keeps users' text as text", async () => {
    const text = '</script><img src=x onerror="document.title=1"><!-- $& \u2028 </style>'
    const file = scratchFile("a&amp;b '.json")
    await record(file, (db) =>
      db.transaction(schema, (store) =>
        store.dispatch(
          actions.add('Author', { name: text, books: [{ title: text, tags: [{ name: '<b>' }] }] }),
        ),
      ),
    )
    const { page, section } = await open(file)
    expect(await page.title()).toBe("a&amp;b '.json · Varve")
    expect(await page.locator('.label span').first().textContent()).toBe(text)
    expect(await section('Plan')).toContain('Tag <b>')
    expect(await page.locator('img').count()).toBe(0)
  })

  test('holds only what is in view of thousands of objects and hundreds of steps, and finds any of them', async () => {
    const file = scratchFile()
    const books = Array.from({ length: 5000 }, (_, at) => ({ title: `Volume ${at + 1}.` }))
    await record(file, (db) =>
      db.transaction(schema, async (store) => {
        await store.dispatch(actions.add('Author', { name: 'Ada', books }))
        for (let at = 0; at < 300; at++) await store.dispatch(actions.add('Tag', { name: `tag ${at}` }))
      }),
    )
    const { page } = await open(file)
    expect(await page.locator('*').count()).toBeLessThan(1500)
    await page.locator('.grid').evaluate((grid) => grid.scrollTo(grid.scrollWidth, grid.scrollHeight))
    await page.locator('.label', { hasText: 'tag 299' }).waitFor()
    await page.locator('.step', { hasText: 'committed' }).waitFor()

    const planned = await page.locator('.planned').count()
    await page.locator('.more').first().click()
    expect(await page.locator('.planned').count()).toBe(planned + 200)

    await page.getByLabel('Find objects').fill('volume 4321.')
    expect(await page.locator('.label span').allInnerTexts()).toEqual(['Volume 4321.'])
    await page.getByLabel('Find objects').fill('')
    await page.getByLabel('Entity').selectOption('Tag')
    expect(await page.locator('.tally').innerText()).toBe('300 of 5,301')
  })
})
