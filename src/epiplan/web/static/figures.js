// The plan above the epidemic, on one axis of time.

import { Chart, describeBands, outputExtent } from "./chart.js";
import { html } from "./dom.js";
import { planChart } from "./plan.js";

const MOST_PLANS = 3, MOST_OUTPUTS = 2, MOST_SIBLINGS = 12;
const familyOf = (control) => control.name.split("[")[0];

// What the reader chose to see, and where the keyboard is in each plan.
const chosen = { controls: new Map(), outputs: new Map(), cursors: new Map() };

function picker(label, names, current, onPick) {
  if (names.length < 2) return html("b", {}, current);
  const options = names.map((name) => html("option", { value: name, selected: name === current }, name));
  return html("select", { "aria-label": label, "data-key": label, change: (event) => onPick(event.target.value) }, options);
}

const key = (kind, text) => html("span", { class: `key ${kind}` }, text);
const bandKeys = () => [key("middle", "median"), key("inner", "half of epidemics"), key("outer", "95% of them")];
const isSpread = (bands) => bands.q025.some((x, k) => x !== bands.q975[k]);

function frameOf(view, clock, width) {
  return { clock, width, span: [clock.start, Math.max(view.end, ...view.outputs.map((x) => x.bands.times.at(-1)))] };
}

// `controls` are the view's, or those of a plan that is being drawn. `best` is shown behind them.
export function planFigures({ view, controls, best, draft, clock, width, onEdit, onBack, redraw }) {
  const families = [...new Set(controls.map(familyOf))];
  // A chart for each family of controls if they are few, and else one to pick from them all.
  const groups = families.length > MOST_PLANS ? [controls] : families.map((x) => controls.filter((c) => familyOf(c) === x));
  return groups.map((group, place) => {
    const control = group.find((x) => x.name === chosen.controls.get(place)) ?? group[0];
    const siblings = group.filter((x) => x !== control && familyOf(x) === familyOf(control)).slice(0, MOST_SIBLINGS);
    if (!chosen.cursors.has(control.name)) chosen.cursors.set(control.name, {});
    const ghost = best?.controls.find((x) => x.name === control.name);
    const drafted = draft?.levels[control.name] && { times: draft.times, values: draft.levels[control.name] };
    const pick = (name) => { chosen.controls.set(place, name); redraw(); };
    const keys = [
      control.bands && isSpread(control.bands) && bandKeys(), siblings.length > 0 && key("sibling", "other groups"),
      ghost && key("ghost", best.is_rule ? "the rule, on average" : "the plan before your change"), drafted && key("draft", draft.is_verified ? "new plan" : "draft"),
    ];
    const hint = onBack
      ? html("button", { class: "link", "data-key": "back", click: onBack }, view.others[0]?.status === "done" ? "Back to the file" : "Back to the best plan")
      : html("span", { class: "hint" }, control.bands ? "Drag to try a fixed plan" : "Drag the line to try your own");
    return html("figure", { class: "plan" },
      html("figcaption", {}, html("span", {}, control.bands ? "The rule sets " : "The plan: ", picker(`Control ${place + 1}`, group.map((x) => x.name), control.name, pick)),
        html("span", { class: "keys" }, keys, !place && hint)),
      planChart({
        ...frameOf(view, clock, width), height: groups.length > 1 ? 120 : 150, label: `${control.name} over time`, control, siblings, ghost,
        draft: drafted, end: view.end, cursor: chosen.cursors.get(control.name), onEdit: (values, isDone) => onEdit(control.name, values, isDone),
      }));
  });
}

export function outputFigures({ view, clock, width, redraw }) {
  const count = Math.min(Math.max(view.outputs.filter((x) => x.caps.length).length, 1), MOST_OUTPUTS);
  // In an order that does not change with which limit is the nearest.
  const firsts = view.outputs.slice(0, count).sort((a, b) => a.name.localeCompare(b.name));
  return firsts.map((first, place) => {
    const output = view.outputs.find((x) => x.name === chosen.outputs.get(place)) ?? first;
    const chart = new Chart({ ...frameOf(view, clock, width), height: count > 1 ? 160 : 220, range: outputExtent(output), label: `${output.name} over time` });
    chart.output(output);
    const pick = (name) => { chosen.outputs.set(place, name); redraw(); };
    return html("figure", {},
      html("figcaption", {}, html("span", {}, "The epidemic: ", picker(`Output ${place + 1}`, view.outputs.map((x) => x.name), output.name, pick)),
        html("span", { class: "keys" }, isSpread(output.bands) && [bandKeys(), output.mean && key("mean", "mean")])),
      chart.withReadout((time) => describeBands(output.bands, time, clock)));
  });
}
