/** Colour is kept for what needs attention, and never stands without a word. */
export const style = `
:root { color-scheme: light dark; --page: #f4f5f7; --card: #fff; --text: #1b1f27; --dim: #5d6675; --line: #dfe2e8;
  --good: #1a7f4b; --calm: #9fb8ad; --warn: #935f00; --amber: #e0a030; --bad: #c22a2a; --badBack: #fdecec; --warnBack: #fdf4e0 }
@media (prefers-color-scheme: dark) { :root { --page: #101318; --card: #191d25; --text: #e3e6ec; --dim: #98a1b1; --line: #2b313d;
  --good: #58c48d; --calm: #3f6655; --warn: #eab655; --amber: #c98f2b; --bad: #ff7b76; --badBack: #381d20; --warnBack: #332a16 } }
* { box-sizing: border-box }
body { margin: 0 auto; max-width: 1400px; padding: 16px; background: var(--page); color: var(--text);
  font: 14px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums; overflow-wrap: anywhere }
h1, h2, p, ol { margin: 0; padding: 0 } h1 { font-size: 20px } h2 { font-size: 16px }
header { display: flex; flex-wrap: wrap; gap: 8px 16px; align-items: center; margin-bottom: 16px }
#summary { flex: 1 1 220px }
input, button { font: inherit; color: inherit; background: var(--card); border: 1px solid var(--line); border-radius: 6px; padding: 4px 10px }
button { cursor: pointer; white-space: nowrap; padding: 2px 10px } button:hover { border-color: var(--dim) }
nav { display: flex; flex-wrap: wrap; gap: 6px } nav:not(:empty) { margin-bottom: 12px }
nav a { color: inherit; text-decoration: none; background: var(--card); border: 1px solid var(--line); border-radius: 6px; padding: 2px 10px }
nav a.bad { background: var(--badBack); border-color: var(--bad) } nav a.warn { background: var(--warnBack); border-color: var(--amber) }
main { display: grid; grid-template-columns: minmax(0, 1fr) 340px; gap: 16px; align-items: start }
section, aside { background: var(--card); border: 1px solid var(--line); border-radius: 8px; padding: 12px 16px; margin-bottom: 12px }
section.bad { border-left: 4px solid var(--bad) } section.warn { border-left: 4px solid var(--amber) }
.head { display: flex; flex-wrap: wrap; gap: 8px 16px; justify-content: space-between; margin-bottom: 8px }
.head b { white-space: nowrap } .dim { color: var(--dim) } b.good { color: var(--good) } b.bad { color: var(--bad) } b.warn { color: var(--warn) }
.chart { width: 300px; max-width: 100%; font-size: 11px } .chart p { display: flex; justify-content: space-between }
svg { display: block; width: 100%; height: 40px; border-bottom: 1px solid var(--line) }
.succeeded { fill: var(--calm) } .failed { fill: var(--bad) } .rejected { fill: var(--amber) }
.row { display: grid; grid-template-columns: minmax(0, 5fr) minmax(0, 5fr) 200px; gap: 2px 12px; align-items: baseline;
  padding: 5px 0; border-top: 1px solid var(--line) }
.key { border-top-style: dotted } .key > :first-child { padding-left: 16px; font-family: ui-monospace, monospace; font-size: 13px; unicode-bidi: isolate }
.buttons { display: flex; gap: 6px; justify-content: flex-end } .pager { display: flex; gap: 8px; align-items: baseline; padding: 5px 0 5px 20px }
.badge { border-radius: 4px; padding: 1px 7px; margin-right: 8px; white-space: nowrap } .badge.good { padding-left: 0 }
.badge.bad, .notice.bad { background: var(--badBack) } .badge.warn, .notice.warn { background: var(--warnBack) }
.notice { border-radius: 6px; padding: 8px 12px; margin-bottom: 10px }
li { list-style: none; padding: 5px 0; border-top: 1px solid var(--line) } li time { float: right; color: var(--dim) } aside h2 { margin-bottom: 8px }
.stale main { opacity: .45 }
@media (max-width: 900px) { main { grid-template-columns: minmax(0, 1fr) } }
@media (max-width: 600px) { body { padding: 10px } section, aside { padding: 10px } input, .chart { width: 100% } button { padding: 5px 9px }
  .row { grid-template-columns: minmax(0, 1fr) auto } .row > :nth-child(2) { grid-area: 2 / 1 / 3 / 3 } .key > :nth-child(2) { padding-left: 16px } }
`
