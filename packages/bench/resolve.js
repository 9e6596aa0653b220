// Module resolution for the benchmark, loaded with --import.
import { registerHooks } from 'node:module'

const root = new URL('../../package.json', import.meta.url).href
const testSupport = new URL('../../test/support/', import.meta.url).href

registerHooks({
  resolve(specifier, context, next) {
    // Seen from the root, the package resolves its own name through its public exports, to the build.
    if (/^varve(\/|$)/.test(specifier)) return next(specifier, { ...context, parentURL: root })
    // The build lies beside the root's copies. Every contender must use the same Kysely and the same driver.
    if (/^(kysely|pg)(\/|$)/.test(specifier))
      return next(specifier, { ...context, parentURL: import.meta.url })
    // The test servers import each other as .js, which Node does not map to .ts.
    if (specifier.startsWith('./') && context.parentURL?.startsWith(testSupport)) {
      return next(specifier.replace(/\.js$/, '.ts'), context)
    }
    return next(specifier, context)
  },
})
