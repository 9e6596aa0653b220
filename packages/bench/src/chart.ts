// node packages/bench/src/chart.ts RESULTS.json > chart.svg
// Draws each contender's time as a multiple of the floor, on a logarithmic scale.
import { readFileSync } from 'node:fs'
import type { Results } from './report.ts'

const COLOURS = { varve: '#0b6e4f', kysely: '#8aa1b1', 'mikro-orm': '#e08e45', typeorm: '#b5838d' }
const [LEFT, TOP, BAR, GAP, PER_DECADE, WIDTH] = [150, 30, 15, 14, 220, 740]

const { workloads } = JSON.parse(readFileSync(process.argv[2]!, 'utf8')) as Results
const xOf = (ratio: number): number => Math.round(LEFT + Math.max(Math.log10(ratio), 0) * PER_DECADE)
const groupHeight = Object.keys(COLOURS).length * BAR + GAP
const height = TOP + Object.keys(workloads).length * groupHeight + 14

const grid = [1, 2, 5, 10, 20, 50, 100, 200].map(
  (ratio) =>
    `<path d="M${xOf(ratio)} ${TOP - 4}V${height - 24}" stroke="#ddd"/><text x="${xOf(ratio)}" y="${height - 10}" text-anchor="middle">${ratio}×</text>`,
)
const groups = Object.entries(workloads).flatMap(([workload, timings], group) => {
  const top = TOP + group * groupHeight
  const bars = Object.entries(COLOURS).map(([name, colour], at) => {
    const [ratio, y] = [timings[name]!.ms / timings.pg!.ms, top + at * BAR]
    return (
      `<text x="${LEFT - 6}" y="${y + 11}" text-anchor="end">${name}</text>` +
      `<rect x="${LEFT}" y="${y}" width="${xOf(ratio) - LEFT + 1}" height="${BAR - 2}" fill="${colour}"/>` +
      `<text x="${xOf(ratio) + 5}" y="${y + 11}">${ratio.toFixed(1)}</text>`
    )
  })
  return [
    `<text x="12" y="${top + 2 * BAR + 3}" font-weight="bold" font-size="13">${workload}</text>`,
    ...bars,
  ]
})

console.log(
  [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="11" fill="#222">`,
    `<rect width="${WIDTH}" height="${height}" fill="#fff"/>`,
    `<text x="${LEFT}" y="16" font-size="13">Time as a multiple of hand-written pg (logarithmic; shorter is better)</text>`,
    ...grid,
    ...groups,
    '</svg>',
  ].join('\n'),
)
