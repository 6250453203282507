// The sliders, each with a box for an exact number.

import { fill, html } from "./dom.js";
import { sliderValue } from "./words.js";

const HEADINGS = { cap: "Limits", risk: "Limits", bound: "What can be done", decision: "Decisions", parameter: "Assumptions" };
const MOST_OPEN = 6; // under one heading; the others are folded away

const tidy = (value) => Number(value.toPrecision(12));

// `onMove(place, value)` has undefined for a slider that is back as in the file.
// The result shows given values, and the decisions that a plan chose.
export function buildSliders(parent, sliders, clock, onMove) {
  const rows = sliders.map((slider, place) => row(slider, place, clock, onMove));
  fill(parent, [...new Set(Object.values(HEADINGS))].map((heading) => {
    const nodes = rows.filter((_, k) => HEADINGS[sliders[k].kind] === heading).map((x) => x.node);
    const shown = nodes.length > MOST_OPEN + 1 ? MOST_OPEN : nodes.length, rest = nodes.slice(shown);
    const folded = rest.length > 0 && html("details", {}, html("summary", {}, `${rest.length} more`), rest);
    return shown > 0 && html("fieldset", {}, html("legend", {}, heading), nodes.slice(0, shown), folded);
  }), !rows.length && html("p", { class: "note" }, "This problem has no plain numbers to move."));
  return (values, decisions = {}) => rows.forEach((x, place) => x.show(values[place], decisions));
}

function row(slider, place, clock, onMove) {
  const scale = slider.kind === "risk" ? 100 : 1, isDecision = slider.kind === "decision";
  const move = (value) => onMove(place, value === slider.value && !isDecision ? undefined : value);
  const range = html("input", {
    type: "range", id: `slider-${place}`, min: slider.low, max: slider.high, step: slider.step,
    input: () => move(tidy(range.valueAsNumber)),
  });
  const box = html("input", {
    type: "number", step: "any", "aria-label": `${slider.label}, exactly`, hidden: slider.is_date,
    change: () => (Number.isFinite(box.valueAsNumber) ? move(tidy(box.valueAsNumber / scale)) : onMove(place, undefined)),
  });
  const back = html("button", { class: "link", click: () => { onMove(place, undefined); range.focus(); } });
  const date = html("span"), chosen = html("span", {}, "Chosen for you. Move it to fix it.");
  const node = html("div", { class: `slider ${slider.kind}`, title: slider.note || null },
    html("label", { for: range.id }, slider.label), html("span", { class: "value" }, box, date, scale > 1 && "%"), range,
    html("p", { class: "note" }, back, isDecision && chosen));

  function show(given, decisions) {
    const value = given ?? (isDecision ? decisions[slider.label] : null) ?? slider.value;
    if (value > Number(range.max)) range.max = value;
    if (value < Number(range.min)) range.min = slider.low - Math.ceil((slider.low - value) / slider.step) * slider.step;
    range.value = value;
    range.setAttribute("aria-valuetext", sliderValue(slider, value, clock));
    if (document.activeElement !== box || !Number.isFinite(box.valueAsNumber)) {
      box.value = given == null && isDecision ? Number(value.toPrecision(4)) : tidy(value * scale);
    }
    date.textContent = slider.is_date ? clock.label(value) : "";
    back.textContent = isDecision ? "Choose it for me" : `Back to ${sliderValue(slider, slider.value, clock)}`;
    back.hidden = given == null;
    chosen.hidden = given != null;
    node.classList.toggle("moved", given != null);
  }
  return { node, show };
}
