// The chart of one control, whose plan can be dragged or changed from the keyboard.

import { Chart, describeBands, extent, indexAt } from "./chart.js";
import { number } from "./words.js";

const PIECES = 25; // that a control with no `period` is changed in, at most
const KEY_STEPS = 20; // from a control's min to its max

// The times that part the stretches in which the control can be changed.
function edgesOf(control, end) {
  const [first, last] = control.during ?? [control.times[0], end];
  const times = control.times.filter((x) => x > first - 1e-9 && x < Math.min(last, end) - 1e-9);
  const length = control.period ?? (Math.min(last, end) - first) / PIECES;
  const piece = (time) => Math.floor((time - first) / length + 1e-6);
  return [...times.filter((x, k) => !k || piece(x) > piece(times[k - 1])), Math.min(last, end)];
}

function allowed(control, value) {
  const { low, high, levels } = control;
  if (levels.length) return levels.reduce((a, b) => (Math.abs(b - value) < Math.abs(a - value) ? b : a));
  const grain = 10 ** Math.floor(Math.log10((high - low) / 50 || 1));
  return Math.min(Math.max(Number((Math.round(value / grain) * grain).toPrecision(12)), low), high);
}

function stepped(control, value, steps) {
  const { low, high, levels } = control;
  if (!levels.length) return allowed(control, value + (steps * (high - low)) / KEY_STEPS);
  return levels[Math.min(Math.max(levels.indexOf(allowed(control, value)) + Math.sign(steps), 0), levels.length - 1)];
}

// `cursor.piece` outlives the chart. `onEdit(values, isDone)` hears of each change.
export function planChart({ control, siblings, ghost, draft, end, cursor, onEdit, ...frame }) {
  const { times } = control, { clock } = frame, values = [...control.values];
  // A bound far above the plan would flatten it.
  const reach = Math.max(...[control, ...siblings].flatMap((x) => x.bands?.q975 ?? x.values));
  const top = reach > control.low ? Math.min(control.high, control.low + 4 * (reach - control.low)) : control.high;
  const chart = new Chart({ ...frame, range: extent([control.low, top, reach], values, draft?.values ?? [], ghost?.values ?? []) });
  const edges = edgesOf(control, end), count = edges.length - 1;
  const levelAt = (piece) => values[indexAt(times, (edges[piece] + edges[piece + 1]) / 2)];

  if (control.high <= chart.range[1]) chart.line("bound", chart.span, [control.high, control.high]);
  for (const other of siblings) chart.line("sibling", other.times, other.values, end);
  const focus = chart.add("rect", { class: "focus", y: chart.box.top, height: chart.box.bottom - chart.box.top });
  let drawn = [], isBanded = Boolean(control.bands);
  function draw() {
    drawn.forEach((node) => node.remove());
    const before = chart.node.childElementCount;
    if (isBanded) chart.bands(control.bands, end);
    else chart.area("under", times, values.map(() => control.rest), values, end);
    if (ghost) chart.line("ghost", ghost.times, ghost.values, end);
    if (!isBanded) chart.line("level", times, values, end);
    if (draft) chart.line("draft", draft.times, draft.values, end);
    const radius = Math.min(3.5, (chart.x(edges.at(-1)) - chart.x(edges[0])) / count / 3);
    for (let k = 0; k < count && radius > 1.5 && !isBanded && !draft; k++) {
      chart.add("circle", { class: "handle", cx: chart.x((edges[k] + edges[k + 1]) / 2), cy: chart.y(levelAt(k)), r: radius });
    }
    drawn = [...chart.node.children].slice(before);
  }
  draw();
  const node = chart.withReadout((time) =>
    isBanded ? describeBands(control.bands, time, clock) : `${clock.label(times[indexAt(times, time)])}: ${number(values[indexAt(times, time)])}`);
  node.classList.add("plan");
  node.classList.toggle("drafted", Boolean(draft));
  if (count < 1 || control.low === control.high) return node;

  function select(piece) {
    const k = (cursor.piece = Math.min(Math.max(piece, 0), count - 1));
    focus.setAttribute("x", chart.x(edges[k]));
    focus.setAttribute("width", chart.x(edges[k + 1]) - chart.x(edges[k]));
    node.setAttribute("aria-valuenow", levelAt(k));
    node.setAttribute("aria-valuetext", `${number(levelAt(k))}, from ${clock.label(edges[k])} to ${clock.label(edges[k + 1])}`);
  }

  function set(piece, level) {
    times.forEach((time, k) => {
      if (time > edges[piece] - 1e-9 && time < edges[piece + 1] - 1e-9) values[k] = level;
    });
    isBanded = false;
    ghost ??= control.bands ? null : control;
    select(piece);
  }

  let last = null; // the piece and the value under a pointer that is down
  function paint(event) {
    const [time, value] = chart.at(event), piece = Math.min(indexAt(edges, time), count - 1);
    const [from, before] = last ?? [piece, value], steps = Math.abs(piece - from);
    // A quick drag skips pieces, which get the line between.
    for (let k = 0; k <= steps; k++) {
      set(from + k * Math.sign(piece - from), allowed(control, steps ? before + ((value - before) * k) / steps : value));
    }
    last = [piece, value];
    draw();
    onEdit(values, false);
  }
  node.addEventListener("pointerdown", (event) => {
    // A finger that only passes over the chart scrolls the page.
    if (event.button || event.pointerType === "touch") return;
    node.setPointerCapture(event.pointerId);
    paint(event);
  });
  node.addEventListener("pointermove", (event) => {
    if (last || (event.pointerType === "touch" && Math.abs(event.movementX) > Math.abs(event.movementY))) {
      paint(event);
      chart.read(chart.at(event)[0]);
    }
  });
  for (const type of ["pointerup", "pointercancel"]) {
    node.addEventListener(type, (event) => {
      if (type === "pointerup" && event.pointerType === "touch") paint(event);
      if (last) onEdit(values, true);
      last = null;
    });
  }
  node.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1, Home: -count, End: count }[event.key];
    const steps = { ArrowDown: -1, ArrowUp: 1, PageDown: -5, PageUp: 5 }[event.key];
    if (!move && !steps) return;
    event.preventDefault();
    if (move) select(cursor.piece + move);
    else set(cursor.piece, stepped(control, levelAt(cursor.piece), steps));
    chart.read((edges[cursor.piece] + edges[cursor.piece + 1]) / 2);
    if (steps) {
      draw();
      onEdit(values, true);
    }
  });
  node.addEventListener("blur", () => chart.read(null));
  const roles = { tabindex: 0, role: "slider", "aria-valuemin": control.low, "aria-valuemax": control.high };
  roles["aria-label"] = `${control.name}. Left and right choose a time, up and down change the level.`;
  Object.entries(roles).forEach((pair) => node.setAttribute(...pair));
  node.dataset.key = `plan ${control.name}`;
  select(cursor.piece ?? 0);
  return node;
}
