// This draws a draft, or a plan of one's own, over the server's chart of a control.

import { html } from "./dom.js";

const KEY_STEPS = 20; // from a control's min to its max
const INSTANT = 1e-9;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function allowed({ low, high, levels }, value) {
  if (levels.length) return levels.reduce((a, b) => (Math.abs(b - value) < Math.abs(a - value) ? b : a));
  const grain = 10 ** Math.floor(Math.log10((high - low) / 50));
  return clamp(Number((Math.round(value / grain) * grain).toPrecision(12)), low, high);
}

function stepped(control, value, steps) {
  const { low, high, levels } = control;
  if (!levels.length) return allowed(control, value + (steps * (high - low)) / KEY_STEPS);
  return levels[clamp(levels.indexOf(allowed(control, value)) + Math.sign(steps), 0, levels.length - 1)];
}

// Add a path of this class to the chart, or redraw it.
function path(svg, kind, outline) {
  const node = svg.querySelector(`.${kind}`) ?? svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
  node.setAttribute("class", kind);
  node.setAttribute("d", outline);
}

export function drawSteps(svg, kind, times, values) {
  const scales = svg.readout(), { top, bottom, least, most } = scales.frame;
  const y = (value) => bottom + (top - bottom) * clamp((value - least) / (most - least), 0, 1);
  const steps = times.map((time, k) => `${k ? "H" : "M"}${scales.placeOf(time)}${k ? "V" : " "}${y(values[k])}`);
  path(svg, kind, `${steps.join("")}H${scales.placeOf(scales.stops.at(-1))}`);
}

// `cursor.piece` and `cursor.byTouch` outlive the chart. `onEdit(values, isDone)` hears of each change.
export function makeEditable(node, control, times, given, cursor, onEdit) {
  const svg = node.querySelector("svg.plot"), scales = svg.readout(), { top, bottom, least, most } = scales.frame;
  const { edges, pieces } = control, values = [...given], places = edges.map((time) => scales.placeOf(time));
  const levelAt = (piece) => values[times.findLastIndex((time) => time <= edges[piece] + INSTANT)];
  const told = node.appendChild(html("p", { class: "note chosen" }));

  function select(piece) {
    const k = (cursor.piece = clamp(piece, 0, pieces.length - 1));
    const level = Number((levelAt(k) * (control.is_share ? 100 : 1)).toPrecision(3));
    path(svg, "focus", `M${places[k]} ${top}H${places[k + 1]}V${bottom}H${places[k]}z`);
    told.textContent = node.ariaValueText = `${level}${control.is_share ? "%" : ""}, from ${pieces[k]}`;
    node.ariaValueNow = levelAt(k);
  }

  function set(piece, level) {
    times.forEach((time, k) => {
      if (time > edges[piece] - INSTANT && time < edges[piece + 1] - INSTANT) values[k] = level;
    });
    select(piece);
    drawSteps(svg, "own", times, values);
  }

  let last = null; // the piece and the value under a pointer that is down
  function paint(event) {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    const piece = clamp(places.findLastIndex((place) => place <= at.x), 0, pieces.length - 1);
    const value = least + ((most - least) * (bottom - at.y)) / (bottom - top);
    const [from, before] = last ?? [piece, value], steps = Math.abs(piece - from);
    // A quick drag skips pieces, which get the line between.
    for (let k = 0; k <= steps; k++) {
      set(from + k * Math.sign(piece - from), allowed(control, steps ? before + ((value - before) * k) / steps : value));
    }
    last = [piece, value];
    onEdit(values, false);
  }
  svg.addEventListener("pointerdown", (event) => {
    // A finger only reads a value or scrolls, until its owner asks to draw.
    if (event.button || (event.pointerType === "touch" && !cursor.byTouch)) return;
    svg.setPointerCapture(event.pointerId);
    paint(event);
  });
  svg.addEventListener("pointermove", (event) => last && paint(event));
  for (const type of ["pointerup", "pointercancel"]) {
    svg.addEventListener(type, () => {
      if (last) onEdit(values, true);
      last = null;
    });
  }
  node.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1, Home: -pieces.length, End: pieces.length }[event.key];
    const steps = { ArrowDown: -1, ArrowUp: 1, PageDown: -5, PageUp: 5 }[event.key];
    if (move || steps) event.preventDefault();
    if (move) select(cursor.piece + move);
    if (!steps) return;
    set(cursor.piece, stepped(control, levelAt(cursor.piece), steps));
    onEdit(values, true);
  });
  svg.removeAttribute("tabindex"); // the arrow keys change the plan here, and read it as they go
  Object.assign(node, { tabIndex: 0, role: "slider", ariaValueMin: control.low, ariaValueMax: control.high });
  node.ariaLabel = `${svg.ariaLabel}. Left and right choose a time, up and down change the level.`;
  node.dataset.key = `plan ${control.column}`;
  node.classList.toggle("by-touch", Boolean(cursor.byTouch));
  select(cursor.piece ?? 0);
}
