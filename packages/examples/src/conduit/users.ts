import type { NewData, Patch, Read } from 'varve'
import type { Blog, BlogStore, Viewer } from './schema.js'
import { asProfile, type Profile, type User } from './views.js'

export async function register(store: BlogStore, data: NewData<Blog, 'User'>): Promise<User> {
  return store.read(await store.add('User', data))
}

/** The one read that has the hash of the password. */
export function findByEmail(
  store: BlogStore,
  email: string,
): Promise<Read<Blog, 'User', { passwordHash: true }> | undefined> {
  return store.findOne('User', { where: { email }, include: { passwordHash: true } })
}

export function getUser(store: BlogStore, me: number): Promise<User> {
  return store.getOrThrow('User', me)
}

export async function updateUser(store: BlogStore, me: number, changes: Patch<Blog, 'User'>): Promise<User> {
  const user = await getUser(store, me)
  await store.update(user, changes)
  return store.read(user)
}

export function getProfile(store: BlogStore, viewer: Viewer, username: string): Promise<Profile> {
  return store.findOneOrThrow('User', { where: { username }, include: asProfile(viewer) })
}

/** The followers are never loaded, and following twice is no error. */
export async function setFollowing(
  store: BlogStore,
  me: number,
  username: string,
  follows: boolean,
): Promise<Profile> {
  const [user, follower] = await Promise.all([
    store.findOneOrThrow('User', { where: { username } }),
    getUser(store, me),
  ])
  if (follows) await store.link(user, 'followers', follower)
  else await store.unlink(user, 'followers', follower)
  return store.read(user, asProfile(me))
}
