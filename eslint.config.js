import js from '@eslint/js'
import tseslint from 'typescript-eslint'

const forbidImports = (files, group, message) => ({
  files,
  rules: { 'no-restricted-imports': ['error', { patterns: [{ regex: group.join('|'), message }] }] },
})

export default tseslint.config(
  { ignores: ['dist', '**/node_modules', '**/fixtures'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    languageOptions: { globals: { process: 'readonly', console: 'readonly', URL: 'readonly' } },
    rules: { eqeqeq: 'error' },
  },
  {
    files: ['packages/*/src/**/*.ts'],
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  forbidImports(
    ['packages/core/src/**'],
    ['^node:', '^kysely', '^pg$'],
    'The core is pure and runs in a browser.',
  ),
  forbidImports(
    ['packages/examples/**', 'packages/*/test/**', 'test/**'],
    ['/(core|kysely|testing|cli)/src/', '^#'],
    'Examples and tests use the public entries alone.',
  ),
)
