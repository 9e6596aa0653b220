// An empty ES-module project outside the repository, as a user would start one.
import { spawnSync } from 'node:child_process'
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'

export const root = join(import.meta.dirname, '../..')
export const scratch = mkdtempSync(join(tmpdir(), 'varve-package-'))
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }))

// An install from git compiles SQLite with the other development dependencies, and never loads it.
const env = { ...process.env, CFLAGS: '-O0', CXXFLAGS: '-O0' }

/** Returns the standard output, and throws with all of the output if the command fails. */
export function run(cwd: string, command: string, ...args: string[]): string {
  const { status, stdout, stderr, error } = spawnSync(command, args, {
    cwd,
    env,
    encoding: 'utf8',
    maxBuffer: 2 ** 28,
  })
  if (status !== 0)
    throw new Error(`${command} ${args.join(' ')} failed:\n${stdout}${stderr}`, { cause: error })
  return stdout
}

export class Project {
  readonly folder: string

  constructor(name: string, packages: readonly string[]) {
    this.folder = join(scratch, name)
    this.write('package.json', JSON.stringify({ name, private: true, type: 'module' }))
    this.install(packages)
  }

  install(packages: readonly string[], ...flags: string[]): void {
    run(this.folder, 'npm', 'install', '--no-audit', '--no-fund', ...flags, ...packages)
  }

  write(path: string, text: string): void {
    mkdirSync(dirname(join(this.folder, path)), { recursive: true })
    writeFileSync(join(this.folder, path), text)
  }

  /** `compiler` is an installed TypeScript package. Declarations are emitted, so that every inferred type must be nameable. Returns what it printed. */
  typeCheck(files: readonly string[], compiler: string, options: object = {}): string {
    const compilerOptions = {
      strict: true,
      target: 'es2022',
      module: 'nodenext',
      skipLibCheck: true,
      types: ['node'],
      declaration: true,
      emitDeclarationOnly: true,
      outDir: 'out',
      rootDir: '.',
      ...options,
    }
    this.write('tsconfig.json', JSON.stringify({ compilerOptions, files }))
    return run(this.folder, process.execPath, join(this.folder, 'node_modules', compiler, 'bin/tsc'))
  }

  execute(file: string): string {
    return run(this.folder, join(root, 'node_modules/.bin/tsx'), file)
  }
}
