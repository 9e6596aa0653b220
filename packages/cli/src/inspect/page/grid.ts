// Runs in the page: see html.ts for what that allows.
import type { Choice } from './data.js'
import type { Kit } from './kit.js'

export interface Grid {
  readonly element: HTMLElement
  /** `rows` are the objects to list. It scrolls to what was newly chosen. */
  show(rows: readonly number[], choice: Choice): void
}

/** Objects against steps. Only the rows and columns in view are in the document. */
export function createGrid({
  timeline: { objects, steps },
  lives,
  statusNames,
  el,
  button,
  choose,
  nameOf,
}: Kit): Grid {
  const [ROW, HEAD, SLANT] = [24, 136, 110]
  const hasSessions = objects.some(({ session }) => session !== objects[0]!.session)
  const sessionEnds = new Map(steps.map(({ session }, step) => [session, step + 1]))
  const view = el('div.view')
  const sheet = el('div.sheet', view)
  const element = el('section.grid', sheet)
  element.tabIndex = 0
  element.ariaLabel = 'Objects against steps'
  let rows: readonly number[] = []
  let choice: Choice = { step: -1, object: undefined }
  let [labels, column] = [0, 0]

  const placed = (child: HTMLElement, left: number, width: number): HTMLElement => {
    Object.assign(child.style, { left: `${left}px`, width: `${width}px` })
    return child
  }
  const leftOf = (step: number): number => labels + step * column - element.scrollLeft
  const stepAt = (x: number): number => Math.floor((x - labels + element.scrollLeft) / column)

  const rowOf = (object: number, first: number, end: number): HTMLElement => {
    const { hint, ref, session } = objects[object]!
    const row = el(object === choice.object ? 'div.row.chosen' : 'div.row')
    const life = lives[object]!
    life.forEach(([step, { status, values, links }], at) => {
      const [from, to] = [
        Math.max(step, first),
        Math.min(life[at + 1]?.[0] ?? sessionEnds.get(session)!, end),
      ]
      if (from >= to || status === 'gone') return
      const isDotted = from === step && (values.length > 0 || links !== undefined)
      const bar = el(`div.bar.${status}`, isDotted && placed(el('i'), column / 2 - 4, 6))
      bar.title = `${nameOf(object)}: ${statusNames[status]} from step ${steps[step]!.number}`
      row.append(placed(bar, leftOf(from) + 1, (to - from) * column - 2))
    })
    const label = el(
      'div.label',
      hasSessions && el('small', `S${session}`),
      el('b', nameOf(object)),
      el('span', hint),
    )
    label.title = `${ref}\n${hint}`
    row.append(placed(label, 0, labels))
    row.onclick = ({ clientX }) => {
      const x = clientX - element.getBoundingClientRect().left
      choose(x < labels || stepAt(x) >= steps.length ? { object } : { object, step: stepAt(x) })
    }
    return row
  }

  const draw = (): void => {
    const { clientWidth: width, clientHeight: height, scrollTop } = element
    Object.assign(view.style, { width: `${width}px`, height: `${height}px` })
    const [first, end] = [Math.max(0, stepAt(labels)), Math.min(steps.length, stepAt(width) + 1)]
    const head = el('div.head')
    head.style.height = `${HEAD}px`
    for (let step = first; step < end; step++) {
      const { number, title, kind } = steps[step]!
      const selector = `.step.${kind}${step === choice.step ? '.chosen' : ''}`
      const heading = button(selector, () => choose({ step }), el('span', title), el('b', String(number)))
      heading.title = `Step ${number}: ${title}`
      head.append(placed(heading, leftOf(step), column))
    }
    head.append(placed(el('div.corner', rows.length === 0 ? 'No objects to show' : 'Object'), 0, labels))
    const top = Math.floor(scrollTop / ROW)
    const body = el('div.body')
    body.style.top = `${HEAD + top * ROW - scrollTop}px`
    for (const object of rows.slice(top, top + Math.ceil((height - HEAD) / ROW) + 1))
      body.append(rowOf(object, first, end))
    view.replaceChildren(
      placed(el('div.beam'), leftOf(choice.step), choice.step < first ? 0 : column),
      body,
      head,
    )
  }

  const measure = (): void => {
    labels = Math.min(280, Math.round(element.clientWidth * 0.36))
    column = Math.max(28, Math.min(72, Math.floor((element.clientWidth - labels - SLANT) / steps.length)))
    sheet.style.width = `${labels + steps.length * column + SLANT}px`
    sheet.style.height = `${HEAD + rows.length * ROW}px`
  }
  /** The least scrolling that brings an item into a window of `room`. */
  const reveal = (scroll: number, start: number, size: number, room: number): number =>
    Math.min(start, Math.max(scroll, start + size - room))

  /** Unless an object that the step changed is in view, scrolls to the first. */
  const revealChanges = (step: number): void => {
    const changed = new Set(steps[step]?.changes.map(({ object }) => object))
    const top = Math.ceil(element.scrollTop / ROW)
    if (rows.slice(top, top + (element.clientHeight - HEAD) / ROW).some((object) => changed.has(object)))
      return
    const first = rows.findIndex((object) => changed.has(object))
    if (first >= 0) element.scrollTop = first * ROW
  }

  element.onscroll = draw
  new ResizeObserver(() => (measure(), draw())).observe(element)
  return {
    element,
    show: (nextRows, next) => {
      const isNewRow = next.object !== choice.object || nextRows !== rows
      if (nextRows !== rows) element.scrollTop = 0
      const isNewStep = next.step !== choice.step
      ;[rows, choice] = [nextRows, next]
      measure()
      const row = isNewRow && next.object !== undefined ? rows.indexOf(next.object) : -1
      if (row >= 0) element.scrollTop = reveal(element.scrollTop, row * ROW, ROW, element.clientHeight - HEAD)
      if (isNewStep && next.object === undefined) revealChanges(next.step)
      if (isNewStep)
        element.scrollLeft = reveal(
          element.scrollLeft,
          next.step * column,
          column + SLANT,
          element.clientWidth - labels,
        )
      draw()
    },
  }
}
