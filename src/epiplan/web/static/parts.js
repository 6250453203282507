// The parts of the page that only show an answer: tiles, tables and pinned scenarios.

import { Chart, extent, outputExtent } from "./chart.js";
import { html } from "./dom.js";
import { badge, difference, isChance, nameOf, number, percent, short, worstFirst } from "./words.js";

const MOST_TILES = 2; // for limits
const TONES = { kept: "good", "not confirmed": "doubtful", broken: "bad" };
const TRENDS = ["falling", "steady", "rising", "doubling"];

export const costName = (problem) => (problem.maximize ? "Benefit" : "Cost");

function tile(name, value, tone, ...notes) {
  return html("div", { class: `tile ${tone}` }, html("h3", {}, name), html("strong", {}, value), html("p", { class: "note" }, notes));
}

export function tiles(view, problem, first) {
  const limits = worstFirst(view.limits).slice(0, MOST_TILES).map((x) => {
    const tone = TONES[x.verdict];
    if (!isChance(x)) return tile(`“${x.name}” is ${x.verdict}`, number(x.value, 4), tone, `against a limit of ${number(x.bound, 4)}`);
    const [low, high] = x.risk_interval.map((end) => percent(end, 3));
    const ever = x.risk_ever > x.risk ? ` At some time: ${percent(x.risk_ever)}.` : "";
    return tile(`Risk of breaking “${x.name}”`, percent(x.risk), tone,
      `${percent(x.allowed_risk, 3)} allowed. Measured on ${number(x.samples, 9)} epidemics${low === high ? "" : `: ${low} to ${high}`}.${ever}`);
  });
  const gap = first && first.number !== view.number && difference(view.cost, first.cost);
  const change = gap && html("b", {}, `${gap[0].toUpperCase()}${gap.slice(1)} ${/more|less/.test(gap) ? "than" : "as"} at the outset. `);
  return [view.cost != null && tile(costName(problem), number(view.cost, 4), "", change, `Measured as ${problem.objective}`), limits];
}

export function glance(view, problem) {
  const risks = view.limits.filter(isChance).map((x) => x.risk);
  const parts = [view.cost != null && `${costName(problem)} ${number(view.cost, 4)}`, risks.length && `risk ${percent(Math.max(...risks))}`];
  return parts.filter(Boolean).join(", ");
}

function standing(plan) {
  if (!plan.limits.length) return "";
  const risks = plan.limits.filter(isChance).map((x) => x.risk);
  const word = { kept: "Kept", "not confirmed": "Too close to call", broken: "Broken" }[plan.verdict];
  return [html("b", { class: TONES[plan.verdict] }, word), risks.length > 0 && ` risk ${percent(Math.max(...risks))}`];
}

function table(head, rows) {
  return html("table", {}, html("thead", {}, html("tr", {}, head.map((x) => html("th", { scope: "col" }, x)))), html("tbody", {}, rows));
}

// `onShow` is given an option's place, or undefined for the best plan.
export function others(view, problem, onShow) {
  const own = view.kind === "own" ? [{ ...view, name: "Your plan", option: null, isOwn: true }] : [];
  const plans = [...own, ...view.others], [best] = view.others;
  if (plans.length < 2) return null;
  const longest = Math.max(...plans.map((x) => Math.abs(x.cost ?? 0))) || 1;
  const rows = plans.map((plan) => {
    const isShown = plan.isOwn || (view.kind === "option" ? plan.name === view.option : view.kind !== "own" && plan === best);
    const name = nameOf(plan), canShow = plan === best || plan.option != null;
    const label = canShow ? html("button", { class: "link", "data-key": `show ${plan.name}`, "aria-pressed": String(isShown), click: () => onShow(plan.option ?? undefined) }, name) : name;
    const bar = html("span", { class: `bar ${plan.limits.length ? TONES[plan.verdict] : ""}` });
    bar.style.width = `${(100 * Math.abs(plan.cost ?? 0)) / longest}%`;
    const gap = plan !== best && best.status === "optimal" && plan.cost && difference(plan.cost, best.cost);
    return html("tr", { class: isShown ? "current" : null }, html("th", { scope: "row" }, label),
      html("td", {}, plan.cost != null && [number(plan.cost, 4), gap && html("span", { class: "note" }, ` ${gap}`), bar]), html("td", {}, standing(plan)));
  });
  return [html("h2", {}, "Other ways to go"), table(["Plan", costName(problem), view.limits.length > 0 && "Limits"], rows)];
}

// For each control, the level that the rule sets by the latest report and its trend.
export function rule(view) {
  return [...new Set(view.rule.map((x) => x.control))].slice(0, 2).map((control) => {
    const cells = view.rule.filter((x) => x.control === control), top = Math.max(...cells.map((x) => x.q50)) || 1;
    const trends = TRENDS.filter((trend) => cells.some((x) => x.trend === trend));
    const rows = [...new Set(cells.map((x) => x.low))].map((low) => {
      const band = cells.filter((x) => x.low === low), { high } = band[0];
      const name = low == null ? `under ${short(high)}` : high == null ? `${short(low)} or more` : `${short(low)} to ${short(high)}`;
      return html("tr", {}, html("th", { scope: "row" }, low == null && high == null ? "any" : name), trends.map((trend) => {
        const cell = band.find((x) => x.trend === trend), node = html("td", {}, cell ? number(cell.q50, 2) : "–");
        node.style.setProperty("--strength", cell ? Math.max(cell.q50 / top, 0) : 0);
        return node;
      }));
    });
    return [html("h2", {}, `The rule at a glance: ${control}`),
      html("p", { class: "note" }, `The level that the rule typically sets, by the latest report of ${cells[0].signal} and its trend. The report has the exact rule.`),
      table([cells[0].signal, ...trends], rows)];
  });
}

export function details(view) {
  const lists = { ...view.words, ...(view.warnings.length ? { Warnings: view.warnings } : {}) };
  return html("dl", {}, Object.entries(lists).map(([heading, lines]) => [html("dt", {}, heading), lines.map((x) => html("dd", {}, x))]));
}

// The cards share their scales, so that they can be compared by eye.
export function pinCards(pins, problem, { onShow, onRemove }) {
  const outputOf = (view) => view.outputs.find((x) => x.name === pins[0].view.outputs[0]?.name);
  const views = pins.map((x) => x.view), outputs = views.map(outputOf).filter(Boolean);
  const levels = extent(...views.flatMap((x) => x.controls.slice(0, 1)).map((x) => x.bands?.q975 ?? x.values));
  const range = [Math.min(...outputs.map((x) => outputExtent(x)[0])), Math.max(...outputs.map((x) => outputExtent(x)[1]))];
  const span = [problem.time.start, Math.max(...views.map((x) => x.outputs[0]?.bands.times.at(-1) ?? x.end))];
  return pins.map((pin, place) => {
    const { view, name, changes } = pin, [control] = view.controls, output = outputOf(view), [text, tone] = badge(view);
    const plan = control && new Chart({ width: 240, height: 52, span, range: levels, label: control.name });
    if (control?.bands) plan.bands(control.bands, view.end);
    else if (control) {
      plan.area("under", control.times, control.values.map(() => control.rest), control.values, view.end);
      plan.line("level", control.times, control.values, view.end);
    }
    const epidemic = output && new Chart({ width: 240, height: 76, span, range, label: output.name });
    epidemic?.output(output);
    const gap = place > 0 && difference(view.cost, views[0].cost);
    return html("article", { class: "card pin" }, html("h3", {}, name), html("p", { class: "note changes" }, changes.join("; ") || "As in the file"),
      html("p", {}, html("span", { class: `badge ${tone}` }, text)),
      html("p", {}, html("b", {}, glance(view, problem)), gap && html("span", { class: "note" }, ` ${gap} ${/more|less/.test(gap) ? "than" : "as"} ${pins[0].name}`)),
      html("div", {}, plan && [html("p", { class: "note" }, control.name), html("div", { class: "plan" }, plan.node)],
        epidemic && [html("p", { class: "note" }, output.name), epidemic.node]),
      html("p", { class: "actions" }, html("button", { "aria-label": `Show ${name}`, "data-key": `show pin ${name}`, click: () => onShow(pin) }, "Show"),
        html("button", { class: "link", "aria-label": `Remove ${name}`, click: () => onRemove(pin) }, "Remove")));
  });
}
