import { execFile } from 'node:child_process'
import { fileURLToPath } from 'node:url'

export const ROOT = fileURLToPath(new URL('../../../', import.meta.url))

export interface Exit {
  readonly code: number
  readonly stdout: string
  readonly stderr: string
}

/** Runs Node in the repository, with TypeScript allowed. */
export function node(args: string[], env: NodeJS.ProcessEnv = {}): Promise<Exit> {
  return new Promise((resolve) => {
    const options = { cwd: ROOT, env: { ...process.env, NO_COLOR: '1', ...env } }
    execFile(process.execPath, ['--import', 'tsx', ...args], options, (error, stdout, stderr) =>
      resolve({ code: error === null ? 0 : Number(error.code ?? -1), stdout, stderr }),
    )
  })
}

export const varve = (args: string[], env?: NodeJS.ProcessEnv) =>
  node(['packages/cli/src/main.ts', ...args], env)
