import { explain, plan, reduce } from 'varve'
import { sessionWith } from 'varve/testing'
import { expect, it } from 'vitest'
import { afterEdit, slugOf } from '../src/conduit/rules.js'
import { schema } from '../src/conduit/schema.js'

const stored = sessionWith(
  schema,
  { Article: [{ id: 1, title: 'Notes', slug: 'notes-ab12', body: 'Text' }] },
  { complete: true, fill: true },
)
const article = stored.lookUp('Article', 1)!

it('makes a slug of any title', () => {
  expect(slugOf('  Crème brûlée: 100% / how?', 'ab12')).toBe('creme-brulee-100-how-ab12')
  expect(slugOf('龍', 'ab12')).toBe('ab12')
})

it('moves the slug with the title, and the time with any change', () => {
  const edited = stored.update(article, { title: 'Further Notes' })
  const settled = reduce(edited, afterEdit(edited, article))
  expect(settled.read(article).slug).toBe('further-notes-ab12')
  expect(explain(plan(settled))).toContain('changed (slug, title, updatedAt)')
})

it('moves the time when only the tags change', () => {
  const edited = stored.update(article, { tags: [{ name: 'maths' }] })
  expect(explain(plan(reduce(edited, afterEdit(edited, article))))).toContain('changed (updatedAt)')
})

it('writes nothing for an edit that changes nothing', () => {
  const edited = stored.update(article, { body: 'Text' })
  expect(plan(reduce(edited, afterEdit(edited, article))).steps).toEqual([])
})
