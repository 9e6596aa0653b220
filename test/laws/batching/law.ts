import { closePGlite, POSTGRES_DIALECTS } from '../../support/engines.js'
import type { Law } from '../law.js'
import { type Bench, openBench } from './bench.js'
import { checkRace } from './races.js'
import { checkRows } from './rows.js'
import { checkSoftRace } from './soft-races.js'

export const law: Law = {
  name: 'batching',
  quickCases: 90,
  open(servers) {
    const benches = new Map<string, Bench>()
    return {
      async check(random) {
        const isRace = random.chance(0.4)
        const wanted = random.pick([
          'postgres',
          'postgres',
          'postgres',
          'mysql',
          'sqlite',
          isRace ? 'mysql' : 'pglite',
        ] as const)
        const engine = wanted === 'mysql' && servers.mysql === undefined ? 'postgres' : wanted
        const dialect = engine === 'postgres' ? random.pick(POSTGRES_DIALECTS) : 'kysely'
        const name = `${engine} ${dialect}`
        if (!benches.has(name)) benches.set(name, await openBench(engine, dialect, servers))
        const check = !isRace ? checkRows : random.seed % 3 === 0 ? checkSoftRace : checkRace
        await check(benches.get(name)!, random)
      },
      async close() {
        for (const bench of benches.values()) await bench.close()
        await closePGlite()
      },
    }
  },
}
