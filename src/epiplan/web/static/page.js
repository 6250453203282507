// The page's state: what is asked, and what has come back. Whatever is not the verified answer
// to the present question is marked, and cannot be pinned or downloaded.

import { ask, download, drop } from "./asking.js";
import { byId, fill, html, keepingFocus } from "./dom.js";
import { outputFigures, planFigures } from "./figures.js";
import * as parts from "./parts.js";
import { buildSliders } from "./sliders.js";
import { Clock, badge, instruction, number, sentence, sliderValue } from "./words.js";

const MOST_PINS = 6, MOST_WARNINGS = 2;
const LEAST_WIDTH = 240; // of a chart, in pixels

const problem = await (await fetch("/problem")).json();
const clock = new Clock(problem.time);
const state = {
  question: { values: {} },
  view: null, // the last answer
  first: null, // the best plan for the problem as it was written
  best: null, // the last answer that was not for a plan of one's own or an option
  controls: null, // of a plan of one's own
  isCurrent: false, // whether the view answers the question
  isBusy: false,
  isDragging: false,
  draft: null,
  isLastRule: false, // whether the view is of the last rule, while a new one is sought
  remedies: [],
  trouble: null,
  pins: JSON.parse(sessionStorage.getItem(problem.key) ?? "[]"),
};

function send(question) {
  if (!question.own) state.controls = null;
  Object.assign(state, { question, isCurrent: false, isBusy: true, isLastRule: false, draft: null, remedies: [], trouble: null });
  renderState();
  ask(question, receive);
}

function receive(event) {
  if (event.progress) return void (byId("progress").textContent = `${event.progress}…`);
  if (event.draft) state.draft = event.draft;
  if (event.meanwhile) Object.assign(state, { view: event.meanwhile, isLastRule: true });
  if (event.remedy) state.remedies.push(event.remedy);
  if (event.error) state.trouble = event.error;
  if (event.superseded && !state.isCurrent) state.trouble = "Another tab asked a newer question, so this one was dropped.";
  const hadDraft = Boolean(state.draft);
  if (event.done) Object.assign(state, { isBusy: false, draft: null });
  if (event.done && !state.isCurrent) state.trouble ??= "The answer did not arrive.";
  if (event.answer) {
    const view = event.answer, isPlain = view.kind === "best" || view.kind === "given";
    Object.assign(state, { view, isCurrent: true, draft: null, isLastRule: false });
    if (isPlain) state.best = view;
    if (view.status === "optimal" && !Object.keys(state.question.values).length) state.first = view;
  }
  if (event.answer || event.meanwhile || hadDraft) render();
  else keepingFocus(renderState);
}

function move(place, value) {
  const values = { ...state.question.values, [place]: value };
  if (value === undefined) delete values[place];
  send({ ...state.question, values });
}

function edit(name, values, isDone) {
  // The first change to a rule makes every control a fixed plan, at the rule's mean levels.
  const controls = state.controls ?? state.view.controls;
  state.controls = controls.map((x) => ({ ...x, bands: null, values: x.name === name ? [...values] : x.values }));
  state.isDragging = !isDone;
  const own = { times: controls[0].times, levels: state.controls.map((x) => x.values) };
  if (isDone) return send({ values: state.question.values, own });
  drop();
  Object.assign(state, { isCurrent: false, isBusy: true, draft: null });
  renderState();
}

const show = (option) => send({ values: state.question.values, option });

function renderState() {
  const { view, isCurrent, isBusy, draft, trouble, question } = state;
  let [text, tone] = isCurrent ? badge(view) : [state.controls ? "Your plan: not yet measured" : "Planning", "working"];
  if (draft) [text, tone] = [`Draft, unverified${draft.cost == null ? "" : `: ${parts.costName(problem).toLowerCase()} about ${number(draft.cost)}`}`, "doubtful"];
  if (draft?.is_verified) [text, tone] = [`Verified: ${parts.glance(draft, problem).toLowerCase()}. Drawing the epidemic`, "good"];
  if (state.isLastRule && !isCurrent) [text, tone] = ["Draft, unverified: the last rule, while a better one is sought", "doubtful"];
  if (trouble && !isCurrent) [text, tone] = ["No answer to this setting", "bad"];
  Object.assign(byId("badge"), { textContent: text, className: `badge ${tone}` });
  if (!isBusy) byId("progress").textContent = "";
  document.body.classList.toggle("stale", Boolean(view) && !isCurrent);
  document.body.classList.toggle("meanwhile", state.isLastRule && isBusy);
  document.body.setAttribute("aria-busy", isBusy && !isCurrent);
  document.body.dataset.state = isBusy ? "busy" : "idle";
  fill(byId("glance"), html("span", { class: `badge ${tone}` }, text), " ", isCurrent && parts.glance(view, problem));
  const again = html("button", { "data-key": "again", click: () => send(question) }, "Try again");
  fill(byId("trouble"), html("p", {}, trouble), again).hidden = !trouble;
  for (const id of ["get-report", "get-problem"]) byId(id).disabled = !isCurrent;
  byId("pin").disabled = !isCurrent || state.pins.length >= MOST_PINS;
  byId("reset").hidden = !Object.keys(question.values).length;
  showSliders(question.values, view?.decisions);
  choices.forEach((button, k) => button.setAttribute("aria-pressed", !question.own && (question.option ?? -1) === k - 1));
  renderRemedies();
}

function renderRemedies() {
  const node = byId("remedies"), { view, remedies, isBusy } = state;
  node.hidden = !state.isCurrent || !view.message;
  if (node.hidden) return;
  if (view.status !== "infeasible") return void fill(node, html("p", {}, view.message));
  const buttons = remedies.map(({ slider: place, value, cost }) => {
    const slider = problem.sliders[place], now = state.question.values[place] ?? slider.value;
    return html("button", { "data-key": `remedy ${place}`, click: () => { move(place, value); byId(`slider-${place}`).focus({ preventScroll: true }); } },
      html("b", {}, `${slider.label} ${sliderValue(slider, value, clock)}`),
      html("span", { class: "note" }, `up from ${sliderValue(slider, now, clock)}; ${parts.costName(problem).toLowerCase()} ${number(cost)}`.replace("up", value > now ? "up" : "down")));
  });
  const note = isBusy ? "Looking for changes that would work…" : remedies.length ? "Any one of these is enough. Each has a verified plan." : "No single change that was tried is enough. Ease several limits or bounds together.";
  fill(node, html("h2", {}, "What would make it possible"), html("div", { class: "actions" }, buttons), html("p", {}, note), html("p", { class: "note" }, view.message));
}

function renderFigures() {
  const { view, draft, best } = state;
  if (!view || state.isDragging) return;
  byId("charts").hidden = false;
  const isTried = Boolean(state.controls) || view.kind === "option";
  const shared = { view, clock, width: Math.max(byId("plans").clientWidth, LEAST_WIDTH), redraw: () => keepingFocus(renderFigures) };
  fill(byId("plans"), planFigures({
    ...shared, controls: state.controls ?? view.controls, best: isTried ? best : null, draft, onEdit: edit, onBack: isTried && (() => show(undefined)),
  }));
  fill(byId("outputs"), outputFigures(shared));
}

function render() {
  keepingFocus(() => {
    renderState();
    const { view } = state;
    if (!view) return;
    byId("sentence").textContent = sentence(view, problem);
    byId("instruction").textContent = instruction(view);
    fill(byId("tiles"), parts.tiles(view, problem, state.first));
    renderFigures();
    for (const [id, content] of [["rule", parts.rule(view)], ["others", parts.others(view, problem, show)]]) {
      fill(byId(id), content).hidden = !content?.length;
    }
    const more = view.warnings.length - MOST_WARNINGS;
    const warnings = [...view.warnings.slice(0, MOST_WARNINGS), ...(more > 0 ? [`And ${more} more, under “In full”.`] : [])];
    fill(byId("warnings"), warnings.map((text) => html("p", {}, text))).hidden = !warnings.length;
    fill(byId("details").lastChild, parts.details(view)).parentNode.hidden = false;
  });
}

function setPins(pins) {
  state.pins = pins;
  try {
    sessionStorage.setItem(problem.key, JSON.stringify(pins));
  } catch {
    // They are too large to outlive a reload, and are still shown.
  }
  const onShow = ({ question, view }) => {
    state.controls = question.own ? view.controls : null;
    send(question);
    scrollTo({ top: 0 });
  };
  const onRemove = (pin) => {
    setPins(state.pins.filter((x) => x !== pin));
    byId("pin").focus({ preventScroll: true });
  };
  fill(byId("pinned"), pins.length > 0 && parts.pinCards(pins, problem, { onShow, onRemove }));
  byId("pins").hidden = !pins.length;
  byId("pin").textContent = pins.length < MOST_PINS ? `Pin this scenario${pins.length ? ` (${pins.length} pinned)` : ""}` : `${MOST_PINS} pinned, the most`;
  renderState();
}

function pin() {
  const { question, view, pins } = state;
  if (pins.some((x) => JSON.stringify(x.question) === JSON.stringify(question))) return;
  const changes = Object.entries(question.values).map(([place, value]) => `${problem.sliders[place].label} ${sliderValue(problem.sliders[place], value, clock)}`);
  if (view.kind === "own" || view.kind === "option") changes.unshift(view.option ?? "Your plan");
  const name = [..."ABCDEF"].find((letter) => !pins.some((x) => x.name === letter));
  setPins([...pins, { name, changes, question, view }]);
}

document.title = `${problem.title} · epiplan`;
byId("title").textContent = problem.title;
byId("source").textContent = problem.source;
const showSliders = buildSliders(byId("sliders"), problem.sliders, clock, move);
const choices = [problem.has_choice ? "the best plan" : "the file", ...problem.options].map((name, k) =>
  html("button", { click: () => show(k ? k - 1 : undefined) }, name));
fill(byId("choices").lastChild, choices).parentNode.hidden = choices.length < 2;
byId("pin").addEventListener("click", pin);
byId("reset").addEventListener("click", () => send({ ...state.question, values: {} }));
for (const what of ["report", "problem"]) {
  byId(`get-${what}`).addEventListener("click", async () => {
    byId("progress").textContent = `Writing the ${what}…`;
    state.trouble = await download(state.view.number, what);
    renderState();
  });
}
let width = innerWidth;
addEventListener("resize", () => width !== (width = innerWidth) && keepingFocus(renderFigures));
setPins(state.pins);
send(state.question);
