// Compares the built package's surface with the reports in api/. With --update it rewrites them.
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor'
import { readFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { resolve } from 'node:path'

const { name, exports } = JSON.parse(readFileSync('package.json', 'utf8'))
const update = process.argv.includes('--update')

for (const [path, target] of Object.entries(exports)) {
  const types = target.types?.default
  if (types === undefined) continue
  const config = ExtractorConfig.prepare({
    configObjectFullPath: undefined,
    packageJsonFullPath: resolve('package.json'),
    configObject: {
      projectFolder: resolve('.'),
      mainEntryPointFilePath: resolve(types),
      newlineKind: 'lf',
      compiler: {
        overrideTsconfig: {
          compilerOptions: { target: 'ES2022', module: 'NodeNext', strict: true },
          files: [resolve(types)],
        },
        skipLibCheck: true,
      },
      apiReport: {
        enabled: true,
        reportFileName: (name + path.slice(1)).replace('/', '-'),
        reportFolder: resolve('api'),
        reportTempFolder: tmpdir(),
        // A type that only appears in a signature is a part of the surface too.
        includeForgottenExports: true,
      },
      messages: { compilerMessageReporting: { default: { logLevel: 'error' } } },
    },
  })
  if (!Extractor.invoke(config, { localBuild: update }).succeeded) {
    console.error(
      'The public surface has changed. If that is meant, run `npm run api -- --update` and commit api/.',
    )
    process.exitCode = 1
  }
}
