import { expect, test } from 'vitest'
import { openEditor } from './editor.js'
import { MISTAKES, MISTAKES_WITH_OBJECTS } from './mistakes.js'

const COMPLETIONS = [
  ["store.find('User', { include: { ^ } })", '$values posts profile'],
  ["store.get('User', 1, { include: { profile: true, posts: { ^ } } })", '$values author comments tags'],
  ["db.page(session, 'User', { include: { ^ } })", '$values posts profile'],
  ['store.load([user], { ^ })', '$values posts profile'],
  ['store.read(user, { ^ })', '$values posts profile'],
  ['session.read(user, { ^ })', 'posts profile'],
  ["store.count('User', { where: { profile: { ^ } } })", 'site userId'],
  ["store.count('Post', { where: (eb, row) => row.tags.some({ ^ }) })", 'name'],
  ["store.findOne('Post', { ^ })", 'include lock onLocked where withDeleted'],
  ["store.upsert('Tag', { name: '' }, { ^ })", 'by onConflict'],
  ["store.upsert('Profile', { userId: 1, site: '' }, { by: '^' })", 'site userId'],
  ["store.add('Post', { title: '', tags: [{ ^ }] })", 'name'],
  ["store.merge('User', body, { allow: { profile: { ^ } } })", '$adopt site userId'],
] as const

/** What guides the compiler's messages must not get in the way of generic or loosely typed code. */
const SOUND = [
  "<E extends EntityName<S>>(name: E, where: FindOptions<S, E>['where']) => store.find(name, { where })",
  '<E extends EntityName<S>, I extends Include<S, E>>(name: E, options: FindOptions<S, E, I>): Promise<Read<S, E, I>[]> => store.find(name, options)',
  "<O extends FindOptions<S, 'User'>>(options: O) => store.find('User', options)",
  "<W extends { id: number }>(where: W) => store.find('User', { where })",
  "<D extends NewData<S, 'Tag'>>(data: D) => session.add('Tag', data).addAll('Tag', [data]).merge('Tag', data)",
  '<E extends EntityName<S>>(object: Handle<E>, patch: Patch<S, E>) => session.update(object, patch)',
  '<T extends Schema, E extends EntityName<T>>(any: Session<T>, name: E, key: Key<T, E>, allow: Allow<T, E>) => any.merge(name, body, { allow }).lookUp(name, key)',
  "(await store.find<'User', { posts: true }>('User', { include: { posts: true } }))[0]?.posts",
  "(await store.load<'User', { posts: true }>([user], { posts: true }))[0]?.posts",
  "(<E extends EntityName<S>, I>(rows: Read<S, E, I>[]) => rows[0]!)(await store.find('User', { include: { posts: { tags: true } } })).posts[0]?.tags",
  '(<T extends Schema, E, I>(_: Session<T>, row: Read<T, E, I>) => row)(session, session.read(user, { posts: true })).posts',
  "(deep: Read<S, 'User', { posts: { tags: true } }>): Read<S, 'User', { posts: true }> => deep",
  "session.add<'Tag'>('Tag', { name: '' }).merge<'Tag'>('Tag', body, { allow: { name: true } })",
  "(name?: string) => store.find('User', name ? { where: { name } } : { limit: undefined, orderBy: 'id' })",
  "(include: Include<S, 'User'>) => store.load(user, include)",
  "(base: Where<S, 'User'>) => store.count('User', { where: [base, user.id > 0 && { id: 1 }] })",
  "(data: { name: string; debug?: boolean }) => session.add('Tag', data)",
  "(options?: UpsertOptions<S, 'Tag'>) => session.upsert('Tag', { name: '' }, options).upsertAll('Tag', [], options)",
  "(pick: <T>(among: T[]) => T) => session.upsert('Tag', { name: '' }, { onConflict: pick(['keep', 'update']) })",
  "session.upsert<'Tag'>('Tag', body, { allow: { name: true } }).upsert('User', body, { by: ['email'], allow: {} })",
  "(by: ('id' | 'email')[]) => session.upsert('User', { name: '', email: '' }, { by })",
  "(loose: Store) => loose.upsert('Any', { any: 1 }, {})",
  "(column: string) => session.update(user, { [column]: '' })",
  "session.add('Tag', new (class { name = ''; greet() {} })())",
  "(loose: Store) => loose.find('Any', { where: { any: 1 } }).then(() => loose.add('Any', { any: 1 }))",
].map((code) => `void (${code})`)

const editor = openEditor([
  ...[...MISTAKES, ...MISTAKES_WITH_OBJECTS, ...COMPLETIONS].map(([code]) => code),
  ...SOUND,
])

function messagesFor(code: string, named: string): string[] {
  const messages = editor.errorsIn(code)
  expect(messages.join()).toContain(named)
  expect(messages.join()).not.toMatch(/Builder<|Schema</)
  return messages
}

test.each(MISTAKES)('%s is named in under 300 characters', { timeout: 120_000 }, (code, named) => {
  expect(messagesFor(code, named).filter(({ length }) => length >= 300)).toEqual([])
})

test.each(MISTAKES_WITH_OBJECTS)('%s is named without the schema', (code, named) => {
  expect(messagesFor(code, named)).toHaveLength(1)
})

test.each(COMPLETIONS)('%s completes', (code, names) => {
  expect(editor.completionsIn(code).join(' ')).toBe(names)
})

test.each(SOUND)('%s compiles', (code) => {
  expect(editor.errorsIn(code)).toEqual([])
})
