export { sessionWith } from '#core'
export { fixtureDatabase } from './fixture-database.js'
export { type Fixture, type FixtureOptions, openFixture } from './open-fixture.js'
