// This builds the sliders, each with a box for an exact number.

import { fill, html } from "./dom.js";

const HEADINGS = { cap: "Limits", risk: "Limits", bound: "What can be done", decision: "Decisions", parameter: "Assumptions" };
const MOST_OPEN = 6; // under one heading; the others are folded away
const LONGEST_UNIT = 6; // letters, beside the box; a longer one follows the label
const DAY = 86_400_000;

const tidy = (value) => Number(value.toPrecision(12));

// `onMove(place, value)` has undefined for a slider that is back as in the file.
// The result shows given values, and the decisions that a plan chose.
export function buildSliders(parent, { sliders, dates }, onMove) {
  const rows = sliders.map((slider, place) => row(slider, place, dates, onMove));
  fill(parent, [...new Set(Object.values(HEADINGS))].map((heading) => {
    const nodes = rows.filter((_, k) => HEADINGS[sliders[k].kind] === heading).map((x) => x.node);
    const shown = nodes.length > MOST_OPEN + 1 ? MOST_OPEN : nodes.length, rest = nodes.slice(shown);
    const folded = rest.length > 0 && html("details", {}, html("summary", {}, `${rest.length} more`), rest);
    return shown > 0 && html("fieldset", {}, html("legend", {}, heading), nodes.slice(0, shown), folded);
  }), !rows.length && html("p", { class: "note" }, "This problem has no plain numbers to move."));
  return (values, decisions = {}) => rows.forEach((x, place) => x.show(values[place], decisions[place]));
}

function row(slider, place, dates, onMove) {
  const { low, high, step, unit } = slider, scale = unit === "%" ? 100 : 1, isDecision = slider.kind === "decision";
  const move = (value) => onMove(place, value === slider.value && !isDecision ? undefined : value);
  const range = html("input", { type: "range", id: `slider-${place}`, step, input: () => move(tidy(range.valueAsNumber)) });
  const box = html("input", {
    type: "number", step: "any", "aria-label": `${slider.label}, exactly`, hidden: slider.is_date,
    change: () => (Number.isFinite(box.valueAsNumber) ? move(tidy(box.valueAsNumber / scale)) : onMove(place, undefined)),
  });
  const back = html("button", { class: "link", click: () => { onMove(place, undefined); range.focus(); } },
    isDecision ? "Choose it for me" : `Back to ${slider.text}`);
  const isShort = unit.length <= LONGEST_UNIT;
  const suffix = html("span", {}, isShort && unit), chosen = html("span", {}, "Chosen for you. Move it to fix it.");
  const node = html("div", { class: `slider ${slider.kind}`, title: slider.note || null },
    html("label", { for: range.id }, slider.label, !isShort && ` (${unit})`), html("span", { class: "value" }, box, suffix), range,
    html("p", { class: "note" }, back, isDecision && chosen));

  function show(given, decided) {
    const value = given ?? decided ?? slider.value;
    // The range takes in a typed value, and keeps its length while it is being dragged.
    if (given == null || document.activeElement !== range) {
      range.min = value < low ? low - Math.ceil((low - value) / step) * step : low;
      range.max = Math.max(high, value);
    }
    range.value = value;
    if (document.activeElement !== box || !Number.isFinite(box.valueAsNumber)) {
      box.value = given == null && isDecision ? Number((value * scale).toPrecision(4)) : tidy(value * scale);
    }
    if (slider.is_date) {
      const date = new Date(Date.parse(dates[0]) + value * dates[1] * DAY);
      suffix.textContent = date.toLocaleDateString("en-GB", { dateStyle: "medium", timeZone: "UTC" });
    }
    range.ariaValueText = `${slider.is_date ? "" : tidy(value * scale)} ${suffix.textContent}`.trim();
    back.hidden = given == null;
    chosen.hidden = given != null;
    node.classList.toggle("moved", given != null);
  }
  return { node, show };
}
