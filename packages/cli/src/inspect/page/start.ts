// Runs in the page: see html.ts for what that allows.
import type { Choice, Status, Timeline } from './data.js'
import type { createDetails } from './details.js'
import type { createGrid } from './grid.js'
import type { createKit } from './kit.js'

export function startPage(
  timeline: Timeline,
  makeKit: typeof createKit,
  makeGrid: typeof createGrid,
  makeDetails: typeof createDetails,
): void {
  const { title, summary, objects, steps, divergence } = timeline
  const kit = makeKit(timeline, (change) => choose(change))
  const { el, lives, count, statusNames } = kit
  const [grid, detailsOf] = [makeGrid(kit), makeDetails(kit)]
  const panel = el('aside')
  const tally = el('small.tally')
  const search = Object.assign(el('input') as HTMLInputElement, {
    type: 'search',
    placeholder: 'Find a key or a value',
    ariaLabel: 'Find objects',
  })
  const entities = Object.assign(el('select') as HTMLSelectElement, { ariaLabel: 'Entity' })
  const onlyChanged = Object.assign(el('input') as HTMLInputElement, { type: 'checkbox' })
  const sizes = new Map<string, number>()
  for (const { entity } of objects) sizes.set(entity, (sizes.get(entity) ?? 0) + 1)
  entities.add(new Option('All entities', ''))
  for (const name of [...sizes.keys()].sort())
    entities.add(new Option(`${name} (${count(sizes.get(name)!)})`, name))

  const stepInAddress = (): number => steps.findLastIndex(({ number }) => location.hash === `#step-${number}`)
  const firstEnding = steps.findIndex(({ writes = [] }) => writes.length > 0)
  const firstWrite = firstEnding >= 0 ? firstEnding : steps.findIndex(({ plan }) => plan !== undefined)
  let choice: Choice = {
    step: stepInAddress() >= 0 ? stepInAddress() : Math.max(0, firstWrite),
    object: undefined,
  }
  let rows: number[] = []

  const texts: string[] = []
  const textOf = (object: number): string =>
    (texts[object] ??= [kit.nameOf(object), objects[object]!.ref, objects[object]!.hint]
      .concat(lives[object]!.flatMap(([, { values }]) => values.map(([, , after]) => after ?? '')))
      .join('\n')
      .toLowerCase())

  const filter = (): void => {
    const wanted = search.value.trim().toLowerCase()
    const candidates = onlyChanged.checked
      ? (steps[choice.step]?.changes ?? []).map(({ object }) => object).sort((a, b) => a - b)
      : [...objects.keys()]
    rows = candidates.filter(
      (object) =>
        ['', objects[object]!.entity].includes(entities.value) &&
        (wanted === '' || textOf(object).includes(wanted)),
    )
    tally.textContent =
      rows.length === objects.length ? '' : `${count(rows.length)} of ${count(objects.length)}`
  }

  const choose = (change: Partial<Choice>): void => {
    const previous = choice
    choice = { ...choice, ...change }
    if (onlyChanged.checked && choice.step !== previous.step) filter()
    if (choice.step !== previous.step) history.replaceState(null, '', `#step-${steps[choice.step]!.number}`)
    grid.show(rows, choice)
    panel.replaceChildren(...detailsOf(choice))
    panel.scrollTop = 0
  }

  for (const control of [search, entities, onlyChanged])
    control.oninput = () => (filter(), grid.show(rows, choice))
  window.onhashchange = () => stepInAddress() >= 0 && choose({ step: stepInAddress() })
  document.onkeydown = (event) => {
    const { key, target, altKey, ctrlKey, metaKey } = event
    if (target === search || target === entities || altKey || ctrlKey || metaKey) return
    const step = choice.step + (key === 'ArrowRight' ? 1 : -1)
    const object = rows[rows.indexOf(choice.object ?? -1) + (key === 'ArrowDown' ? 1 : -1)]
    if ((key === 'ArrowLeft' || key === 'ArrowRight') && step in steps) choose({ step })
    else if ((key === 'ArrowUp' || key === 'ArrowDown') && object !== undefined) choose({ object })
    else if (key === 'Escape') choose({ object: undefined })
    else if (key === '/') search.focus()
    else return
    event.preventDefault()
  }

  const legend = (Object.keys(statusNames) as Status[])
    .filter((status) => status !== 'gone')
    .map((status) => el('span.badge', el(`i.${status}`), statusNames[status]))
  document.title = `${title} · Varve`
  document.body.append(
    el(
      'header',
      el('span.logo'),
      el('h1', title),
      el('small', summary),
      el('small.keys', '← → steps    ↑ ↓ objects    / find'),
    ),
    divergence === undefined ? '' : el('pre.error', divergence),
    el(
      'main',
      el(
        'div.left',
        el('div.tools', search, entities, el('label', onlyChanged, 'Changed in this step'), tally),
        grid.element,
        el('footer', ...legend, el('span.badge', el('i.dot'), 'values changed')),
      ),
      panel,
    ),
  )
  filter()
  choose({})
}
