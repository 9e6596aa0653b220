import { createHash } from 'node:crypto'
import type { Timeline } from './page/data.js'
import { createDetails } from './page/details.js'
import { createGrid } from './page/grid.js'
import { createKit } from './page/kit.js'
import { startPage } from './page/start.js'
import { STYLE } from './page/style.js'

/**
 * The page's code is the source text of these functions, so each may use nothing but its parameters and the
 * browser's globals. Run from source, they also call the helper by which esbuild keeps functions' names.
 */
const SCRIPT = `const __name = (named) => named;
(${startPage})(JSON.parse(document.getElementById('timeline').textContent), ${createKit}, ${createGrid}, ${createDetails})`

/** One file that loads nothing. The fixture's text reaches it only as JSON, and the document only as text nodes. */
export function pageFor(timeline: Timeline): string {
  // A browser hashes the script after it has normalised line ends.
  const script = SCRIPT.replace(/\r\n?/g, '\n')
  const hash = createHash('sha256').update(script).digest('base64')
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-${hash}'">
<title>Varve</title>
<style>${STYLE}</style>
</head>
<body>
<noscript>This page needs JavaScript.</noscript>
<script type="application/json" id="timeline">${JSON.stringify(timeline).replaceAll('<', '\\u003c')}</script>
<script>${script}</script>
</body>
</html>
`
}
