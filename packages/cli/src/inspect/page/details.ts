// Runs in the page: see html.ts for what that allows.
import type { Change, Choice, PageStep, PlanPart, Status, ValueChange } from './data.js'
import type { Kit } from './kit.js'

/** The panel beside the grid. It returns a function that gives the panel's content for a choice. */
export function createDetails(kit: Kit): (choice: Choice) => HTMLElement[] {
  const { timeline, lives, statusNames, el, button, choose, nameOf, count } = kit
  const [FIRST_PAGE, NEXT_PAGE] = [8, 200]
  const folded = new Set<string>()

  /** A long list comes a page at a time. */
  const paged = <T>(items: readonly T[], each: (item: T) => Node, firstPage = FIRST_PAGE): HTMLElement => {
    const list = el('div.list')
    let shown = 0
    const add = (size: number): void => {
      list.append(...items.slice(shown, (shown += size)).map((item) => each(item)))
      if (shown >= items.length) return
      const more = button(
        '.more',
        () => (more.remove(), add(NEXT_PAGE)),
        `Show more (${count(items.length - shown)} left)`,
      )
      list.append(more)
    }
    add(firstPage)
    return list
  }

  const section = (title: string, size: number | undefined, content: HTMLElement): HTMLElement => {
    const summary = el('summary', title, size !== undefined && el('small', count(size)))
    const details = el('details', summary, content) as HTMLDetailsElement
    details.dataset['title'] = title
    details.open = !folded.has(title)
    details.ontoggle = () => (details.open ? folded.delete(title) : folded.add(title))
    return details
  }

  const link = (object: number): HTMLElement => button('.link', () => choose({ object }), nameOf(object))
  const badge = (status: Status): HTMLElement => el('span.badge', el(`i.${status}`), statusNames[status])
  const valueTable = (values: readonly ValueChange[]): HTMLElement =>
    paged(
      values,
      ([name, before, after]) =>
        el(
          'div.value',
          el('span', name),
          el(
            'code',
            before !== null && el('del', before),
            before !== null && after !== null && ' → ',
            after !== null && el('ins', after),
          ),
        ),
      40,
    )

  const changeItem = ({ object, status, values, links = [] }: Change): HTMLElement =>
    el('div.item', el('div.line', link(object), badge(status)), valueTable([...values, ...links]))

  const planPart = ({ heading, rows }: PlanPart): HTMLElement =>
    el(
      'div.item',
      el('h4', heading),
      paged(
        rows,
        ([object, reason, values]) =>
          el(
            'div.planned',
            el('div.line', object >= 0 && link(object), el('em', reason)),
            values !== '' && el('code', values),
          ),
        3,
      ),
    )

  const netWrite = ([object, subject, values]: NonNullable<PageStep['writes']>[number]): HTMLElement =>
    el(
      'div.planned',
      el('div.line', object >= 0 ? button('.link', () => choose({ object }), subject) : el('span', subject)),
      values !== '' && el('code', values),
    )

  const stepSections = ({
    kind,
    source,
    error,
    changes,
    events,
    plan,
    writes,
    sql,
  }: PageStep): (HTMLElement | false)[] => {
    const isAction = kind === 'edit' || kind === 'control'
    const eventCount = events.reduce((sum, [, objects]) => sum + objects.length, 0)
    const eventItem = ([type, objects]: PageStep['events'][number]): HTMLElement =>
      el('div.item.event', el('h4', type, el('small', count(objects.length))), paged(objects, link))
    const statement = ([text, parameters]: readonly [string, string]): HTMLElement =>
      el('div.item', el('pre.sql', text), parameters !== '' && el('pre.parameters', parameters))
    return [
      error !== undefined && el('p.error', error),
      writes !== undefined &&
        section(
          'Net writes',
          writes.length,
          writes.length === 0 ? el('p', 'This transaction wrote nothing.') : paged(writes, netWrite, 30),
        ),
      plan !== undefined && section('Plan', plan.length, paged(plan, planPart, 30)),
      sql !== undefined && section('SQL', sql.length, paged(sql, statement)),
      isAction && writes === undefined && section('Action', undefined, el('pre.source', source)),
      changes.length > 0 && section('Changes', changes.length, paged(changes, changeItem)),
      events.length > 0 && section('Events', eventCount, paged(events, eventItem, 30)),
      !isAction && section('Call and answer', undefined, el('pre.source', source)),
    ]
  }

  /** The object as it is after a step, with what that step changed. */
  const card = (object: number, step: number): HTMLElement => {
    const { ref } = timeline.objects[object]!
    const past = lives[object]!.filter(([at]) => at <= step)
    const values = new Map<string, HTMLElement>()
    for (const [at, change] of past) {
      for (const [name, before, after] of change.values) {
        const now = at === step ? el('ins', after ?? '') : (after ?? '')
        values.set(
          name,
          el(
            'code',
            at === step && before !== null && el('del', before),
            at === step && before !== null && ' → ',
            now,
          ),
        )
      }
    }
    const close = button('.close', () => choose({ object: undefined }), '×')
    close.ariaLabel = 'Close the object'
    const status = past.at(-1)?.[1].status
    const stepLink = ([at]: (typeof past)[number]): HTMLElement =>
      button('.link', () => choose({ step: at }), String(timeline.steps[at]!.number))
    return el(
      'div.card',
      el(
        'div.line',
        el('h3', nameOf(object)),
        status ? badge(status) : el('em', 'not in the session yet'),
        close,
      ),
      el('div.value', el('span', 'ref'), el('code', ref)),
      ...[...values].map(([name, value]) => el('div.value', el('span', name), value)),
      el('div.value.event', el('span', 'changed in'), paged(lives[object]!, stepLink, 30)),
    )
  }

  return ({ step, object }) => {
    const shown = timeline.steps[step]
    if (shown === undefined) return [el('p', 'This fixture has no steps to show.')]
    const turn = (text: string, name: string, to: number): HTMLElement =>
      Object.assign(
        button('.turn', () => choose({ step: to }), text),
        { ariaLabel: name, disabled: !(to in timeline.steps) },
      )
    const title = el(
      'div',
      el('h2', shown.title),
      el('small', [`Step ${shown.number}`, shown.summary].filter(Boolean).join(' · ')),
    )
    const sections = stepSections(shown).filter((part) => part !== false)
    const jumps = sections
      .filter((part) => part instanceof HTMLDetailsElement)
      .map((part) =>
        button('.link', () => Object.assign(part, { open: true }).scrollIntoView(), part.dataset['title']),
      )
    return [
      el(
        'div.title',
        title,
        turn('‹', 'Previous step', step - 1),
        turn('›', 'Next step', step + 1),
        el('nav', ...jumps),
      ),
      ...(object === undefined ? [] : [card(object, step)]),
      ...sections,
    ]
  }
}
