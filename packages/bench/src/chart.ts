// node packages/bench/src/chart.ts RESULTS.json… > chart.svg
// Draws each contender's time as a multiple of plain pg's, on a logarithmic scale.
import { readFileSync } from 'node:fs'
import type { Results } from './report.ts'

const COLOURS = {
  varve: '#0b6e4f',
  'pg-tuned': '#555',
  kysely: '#8aa1b1',
  'mikro-orm': '#e08e45',
  typeorm: '#b5838d',
}
const [LEFT, TOP, BAR, GAP, PER_DECADE, WIDTH] = [200, 30, 13, 12, 160, 780]
const LEAST_RATIO = 0.2

const workloads = process.argv.slice(2).flatMap((file) => {
  const { workloads, delayMs } = JSON.parse(readFileSync(file, 'utf8')) as Results
  const suffix = delayMs === undefined ? '' : `, ${delayMs} ms away`
  return Object.entries(workloads).map(([name, timings]) => ({ title: name + suffix, timings }))
})
const xOf = (ratio: number): number =>
  Math.round(LEFT + Math.max(Math.log10(ratio / LEAST_RATIO), 0) * PER_DECADE)
const groupHeight = Object.keys(COLOURS).length * BAR + GAP
const height = TOP + workloads.length * groupHeight + 14

const grid = [0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200].map(
  (ratio) =>
    `<path d="M${xOf(ratio)} ${TOP - 4}V${height - 24}" stroke="${ratio === 1 ? '#888' : '#ddd'}"/><text x="${xOf(ratio)}" y="${height - 10}" text-anchor="middle">${ratio}×</text>`,
)
const groups = workloads.flatMap(({ title, timings }, group) => {
  const top = TOP + group * groupHeight
  const bars = Object.entries(COLOURS).map(([name, colour], at) => {
    const [ratio, y] = [timings[name]!.ms / timings.pg!.ms, top + at * BAR]
    return (
      `<text x="${LEFT - 6}" y="${y + 10}" text-anchor="end">${name}</text>` +
      `<rect x="${LEFT}" y="${y}" width="${xOf(ratio) - LEFT + 1}" height="${BAR - 2}" fill="${colour}"/>` +
      `<text x="${xOf(ratio) + 5}" y="${y + 10}">${ratio.toFixed(ratio < 10 ? 2 : 0)}</text>`
    )
  })
  return [`<text x="8" y="${top + 3 * BAR - 3}" font-weight="bold" font-size="12">${title}</text>`, ...bars]
})

console.log(
  [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="11" fill="#222">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<text x="${LEFT}" y="16" font-size="13">Time as a multiple of plain hand-written pg (logarithmic; shorter is better)</text>`,
    ...grid,
    ...groups,
    '</svg>',
  ].join('\n'),
)
