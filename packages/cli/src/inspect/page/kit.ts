// Runs in the page: see html.ts for what that allows.
import type { Choice, Lives, Status, Timeline } from './data.js'

type Child = Node | string | false | undefined

/** What the parts of the page share. */
export interface Kit {
  readonly timeline: Timeline
  readonly lives: Lives
  readonly statusNames: Readonly<Record<Status, string>>
  choose(choice: Partial<Choice>): void
  /** An element from a selector such as `div.row.odd`. A string becomes a text node. */
  el(selector: string, ...children: Child[]): HTMLElement
  button(selector: string, onClick: () => void, ...children: Child[]): HTMLElement
  nameOf(object: number): string
  count(number: number): string
}

export function createKit(timeline: Timeline, choose: Kit['choose']): Kit {
  const lives = timeline.objects.map((): Lives[number][number][] => [])
  timeline.steps.forEach(({ changes }, step) => {
    for (const change of changes) lives[change.object]!.push([step, change])
  })
  const el: Kit['el'] = (selector, ...children) => {
    const [tag, ...classes] = selector.split('.')
    const element = document.createElement(tag!)
    element.classList.add(...classes)
    for (const child of children) if (child) element.append(child)
    return element
  }
  return {
    timeline,
    lives,
    statusNames: {
      transient: 'transient',
      pending: 'pending',
      persistent: 'persistent',
      edited: 'edited',
      marked: 'to delete',
      deleted: 'deleted',
      detached: 'detached',
      gone: 'forgotten',
    },
    choose,
    el,
    button: (selector, onClick, ...children) =>
      Object.assign(el(`button${selector}`, ...children), { onclick: onClick }),
    nameOf: (object) => {
      const { entity, key, ref } = timeline.objects[object]!
      return key === '' ? ref : `${entity} ${key}`
    },
    count: (number) => number.toLocaleString('en-US'),
  }
}
