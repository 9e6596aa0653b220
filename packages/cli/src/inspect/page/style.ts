export const STYLE = `
:root {
  color-scheme: light dark;
  --paper: #fff; --shade: #f6f5f2; --rule: #e3e1db; --ink: #22262b; --faint: #666d76;
  --accent: #1f62c4; --tint: #e6eefb; --good: #14703c; --bad: #b42a2a; --alarm: #fdeeee;
  font: 13px/1.45 system-ui, sans-serif;
}
@media (prefers-color-scheme: dark) {
  :root {
    --paper: #17191d; --shade: #1e2126; --rule: #32363d; --ink: #e4e6e9; --faint: #9aa1ab;
    --accent: #7db1ff; --tint: #22314a; --good: #6fd39a; --bad: #ff8f8f; --alarm: #3a2022;
  }
}
* { box-sizing: border-box }
body { margin: 0; height: 100vh; display: flex; flex-direction: column; background: var(--paper); color: var(--ink) }
h1, h2, h3, h4, pre, p { margin: 0 }
h1, h2 { font-size: 16px; overflow-wrap: anywhere }
h3, h4 { font-size: 13px; overflow-wrap: anywhere }
small, em { color: var(--faint); font-size: 12px; font-weight: 400 }
code, pre { font: 12px/1.5 ui-monospace, Menlo, Consolas, monospace; overflow-wrap: anywhere }
button, input, select { font: inherit; color: inherit }
button { padding: 0; border: 0; background: none; cursor: pointer; text-align: left }

.transient { background: #c4c9d0 }
.pending { background: #f0b23e }
.persistent { background: #4fb594 }
.edited { background: #4f8fe6 }
.marked { background: repeating-linear-gradient(135deg, #e2604f 0 3px, #f5b8b0 3px 6px) }
.deleted { background: #cf4436 }
.detached { background: #a996cf }
.badge { display: inline-flex; gap: 5px; align-items: center; color: var(--faint); font-size: 12px; white-space: nowrap }
.badge i { width: 11px; height: 11px; border-radius: 3px }
.badge .dot { width: 6px; height: 6px; background: var(--ink) }

header { display: flex; gap: 10px; align-items: center; padding: 10px 16px; border-bottom: 1px solid var(--rule) }
.logo { flex: none; width: 18px; height: 18px; border-radius: 4px; background: linear-gradient(#f0b23e 33%, #4fb594 0 66%, #4f8fe6 0) }
.error { padding: 10px 16px; background: var(--alarm); color: var(--bad); white-space: pre-wrap; overflow: auto }
body > .error { flex: none; max-height: 35vh }
main { flex: 1; min-height: 0; display: grid; grid-template: minmax(0, 1fr) / minmax(0, 1fr) minmax(360px, 38%) }
@media (max-width: 800px) { main { grid-template: minmax(0, 3fr) minmax(0, 2fr) / minmax(0, 1fr) } }
.left { display: flex; flex-direction: column }
.tools, footer { display: flex; flex-wrap: wrap; gap: 6px 12px; align-items: center; padding: 8px 16px }
.tools > input, select { height: 28px; max-width: 220px; padding: 0 8px; border: 1px solid var(--rule); border-radius: 6px; background: var(--paper) }
.tools label { display: flex; gap: 4px; align-items: center }
footer { border-top: 1px solid var(--rule) }
.keys, .tally { margin-left: auto; white-space: pre }

.grid { flex: 1; min-height: 0; overflow: auto; outline: 0 }
.sheet { min-width: 100%; min-height: 100% }
.view { position: sticky; top: 0; left: 0; overflow: hidden }
.head, .body, .beam, .step, .corner, .label, .bar, .bar i { position: absolute }
.head, .body { left: 0; right: 0 }
.head { top: 0; background: var(--paper); border-bottom: 1px solid var(--rule) }
.corner { top: 0; bottom: 0; display: flex; align-items: end; padding: 4px 16px; background: var(--paper); color: var(--faint) }
.beam { top: 0; bottom: 0; background: var(--tint) }
.step { bottom: 0; height: 24px; text-align: center; border-radius: 6px 6px 0 0 }
.step b { font-size: 11px; font-weight: 500 }
.step span {
  position: absolute; left: 50%; bottom: 22px; max-width: 132px; transform: rotate(-48deg); transform-origin: 0 50%;
  overflow: hidden; text-overflow: ellipsis; white-space: nowrap; font-size: 12px;
}
.step.control { color: var(--faint) }
.step.write span { font-weight: 700 }
.step.failed { color: var(--bad) }
.step:hover span, .step.chosen span { color: var(--accent) }
.step.chosen { background: var(--accent); color: var(--paper) }
.row { position: relative; height: 24px; cursor: pointer }
.label { top: 0; bottom: 0; display: flex; gap: 7px; align-items: center; padding: 0 8px 0 16px; background: var(--paper); white-space: nowrap }
.label b { flex: 0 1 auto; min-width: 0; font-weight: 500 }
.label b, .label span { overflow: hidden; text-overflow: ellipsis }
.label span { flex: 1 1 0; color: var(--faint) }
.row:hover, .row:hover .label { background: var(--shade) }
.row.chosen, .row.chosen .label { background: var(--tint) }
.bar { top: 5px; height: 14px; border-radius: 4px }
.bar i { top: 4px; height: 6px; border-radius: 3px; background: #1b2026 }

aside { overflow: auto; background: var(--shade); border-left: 1px solid var(--rule) }
.title { position: sticky; top: 0; display: flex; flex-wrap: wrap; gap: 6px; align-items: center; padding: 10px 16px; background: var(--shade); border-bottom: 1px solid var(--rule) }
.title div { flex: 1 }
nav { display: flex; gap: 14px; width: 100% }
.turn { width: 28px; height: 28px; border: 1px solid var(--rule); border-radius: 6px; background: var(--paper); text-align: center; font-size: 16px }
.turn:disabled { opacity: .4; cursor: default }
details { scroll-margin-top: 86px; padding: 0 16px; border-bottom: 1px solid var(--rule) }
details[open] { padding-bottom: 10px }
summary { padding: 9px 0; font-weight: 600; cursor: pointer }
summary small, h4 small { margin-left: 7px }
.item, .card, .source { margin-bottom: 6px; padding: 7px 10px; border: 1px solid var(--rule); border-radius: 6px; background: var(--paper) }
.card { margin: 12px 16px 4px; border-color: var(--accent) }
.line { display: flex; gap: 8px; align-items: center }
.close { margin-left: auto; padding: 0 4px; font-size: 17px; color: var(--faint) }
.link, .more { color: var(--accent); overflow-wrap: anywhere }
.link:hover, .more:hover { text-decoration: underline }
.more { margin-top: 3px; font-size: 12px }
.event .list { display: flex; flex-wrap: wrap; gap: 0 12px; align-items: baseline }
.planned { margin-top: 4px }
.planned code { display: block; color: var(--faint) }
.value { display: grid; grid-template-columns: 120px minmax(0, 1fr); gap: 8px; align-items: baseline }
.value > span { color: var(--faint); overflow-wrap: anywhere }
del { color: var(--bad) }
ins { color: var(--good); text-decoration: none }
.sql, .parameters { white-space: pre-wrap; max-height: 220px; overflow: auto }
.parameters { margin-top: 6px; padding-top: 6px; border-top: 1px solid var(--rule); color: var(--faint) }
.source { max-height: 280px; overflow: auto }
`
