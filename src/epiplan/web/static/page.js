// This keeps what is asked, and what has come back. Whatever is not the answer to the present
// question is faded, and cannot be pinned or downloaded. The server words and draws every answer.

import { ask, byId, download, drop, fill, html, keepingFocus, show } from "./dom.js";
import { drawSteps, makeEditable } from "./plan.js";
import { buildSliders } from "./sliders.js";

const LETTERS = [..."ABCDEF"], DOWNLOADS = ["report", "result", "problem"];
const MOST_OUTPUTS = 2; // charts of the epidemic
const REDRAWN_FROM = 1.15; // charts are stretched until the page's width has changed by this factor
const RESIZE_PAUSE = 300; // milliseconds

const problem = await (await fetch("/problem")).json();
const tab = Math.random();
const state = {
  question: { values: {} },
  pins: [],
  reports: "",
  ...JSON.parse(sessionStorage.getItem(problem.key)),
  view: null, // the last answer
  draft: null,
  remedies: [],
  trouble: null,
  width: 0, // at which the charts were asked for
  isCurrent: false, // whether the view answers the question
  isBusy: false,
  isDragging: false,
  isLastRule: false, // whether the view is of the last rule, while a new one is sought
  isOutdated: false, // whether the server now has another problem
};
// These hold what the reader chose to see in each place, and where the keyboard is in each plan.
const picked = new Map(), cursors = new Map();

function remember() {
  const { question, pins, reports } = state;
  try {
    sessionStorage.setItem(problem.key, JSON.stringify({ question, pins, reports }));
  } catch {
    // They are too large to outlive a reload, and are still shown.
  }
}

function send(question) {
  const width = byId("plans").clientWidth, isCurrent = state.isCurrent && question === state.question;
  Object.assign(state, { question, width, isCurrent, isBusy: true, isLastRule: false, draft: null, remedies: [], trouble: null });
  remember();
  show(byId("advice"), "");
  renderState();
  ask({ ...question, key: problem.key, tab, width, reports: state.reports }, receive);
}

function receive(event) {
  if (event.progress) return void (byId("progress").textContent = `${event.progress}…`);
  if (event.advice) return void show(byId("advice"), event.advice);
  const hadDraft = Boolean(state.draft);
  if (event.draft) state.draft = event.draft;
  if (event.meanwhile) Object.assign(state, { view: event.meanwhile, isLastRule: true });
  if (event.answer) Object.assign(state, { view: event.answer, isCurrent: true, draft: null, isLastRule: false });
  if (event.remedy) state.remedies.push(event.remedy);
  if (event.error) Object.assign(state, { trouble: event.error, isCurrent: false, isOutdated: event.isOutdated });
  if (event.done) Object.assign(state, { isBusy: false, draft: null });
  if (event.done) setTimeout(fitWidth);
  if (event.done && !state.isCurrent) state.trouble ??= "The answer did not arrive.";
  keepingFocus(() => {
    renderState();
    if (event.answer || event.meanwhile) renderAnswer();
    if (event.answer || event.meanwhile || event.draft || hadDraft) renderCharts();
  });
}

function fitWidth() {
  const ratio = byId("plans").clientWidth / state.width;
  if (!state.isBusy && state.isCurrent && Math.max(ratio, 1 / ratio) > REDRAWN_FROM) send(state.question);
}

function move(place, value) {
  const values = { ...state.question.values, [place]: value };
  if (value === undefined) delete values[place];
  send({ ...state.question, values });
}

const follow = (option) => send({ ...state.question, own: undefined, option });

// Return the plan as it is being drawn. The first change to a rule starts from its mean levels.
function planInHand() {
  const { time, ...columns } = state.view.plan, { own } = state.question;
  return own ?? { times: time, levels: Object.values(columns) };
}

function edit(place, values, isDone) {
  const { times, levels } = planInHand();
  const question = { ...state.question, option: undefined, own: { times, levels: levels.with(place, [...values]) } };
  state.isDragging = !isDone;
  // If the text above grew meanwhile, the chart would slip from under the pointer.
  byId("answer").style.height = isDone ? "" : `${byId("answer").offsetHeight}px`;
  if (isDone) return send(question);
  drop();
  Object.assign(state, { question, isCurrent: false, isBusy: true, draft: null });
  renderState();
}

function badge() {
  const { view, isCurrent, draft, trouble, question } = state;
  if (isCurrent) return view.badge;
  if (trouble) return ["No answer to this setting", "bad"];
  if (state.isLastRule) return ["Draft, unverified: the last rule, while a better one is sought", "doubtful"];
  return draft?.badge ?? [question.own ? "Your plan: not yet measured" : "Planning", "working"];
}

function renderState() {
  const { view, isCurrent, isBusy, trouble, question, remedies } = state, [text, tone] = badge();
  Object.assign(byId("badge"), { textContent: text, className: `badge ${tone}` });
  if (!isBusy) byId("progress").textContent = "";
  document.body.classList.toggle("stale", Boolean(view) && !isCurrent);
  document.body.classList.toggle("meanwhile", state.isLastRule && isBusy);
  document.body.ariaBusy = isBusy && !isCurrent;
  document.body.dataset.state = isBusy ? "busy" : "idle";
  fill(byId("glance"), html("span", { class: `badge ${tone}` }, text), isCurrent && view.glance.map((x) => html("div", {}, x)));
  const again = state.isOutdated
    ? html("button", { click: () => location.reload() }, "Open that problem")
    : html("button", { "data-key": "again", click: () => send(question) }, "Try again");
  fill(byId("trouble"), html("p", {}, trouble), again).hidden = !trouble;
  for (const what of DOWNLOADS) byId(`get-${what}`).disabled = !isCurrent;
  byId("pin").disabled = !isCurrent || state.pins.length >= LETTERS.length;
  byId("reset").hidden = !Object.keys(question.values).length;
  byId("back").hidden = !question.own && question.option == null;
  byId("stressed").ariaPressed = Boolean(question.stressed);
  showSliders(question.values, view?.decisions);
  choices.forEach((button, k) => (button.ariaPressed = !question.own && (question.option ?? -1) === k - 1));

  const buttons = remedies.map(({ slider, value, name, note }) =>
    html("button", { "data-key": `remedy ${slider}`, click: () => { move(slider, value); byId(`slider-${slider}`).focus({ preventScroll: true }); } },
      html("b", {}, name), html("span", { class: "note" }, note)));
  const found = remedies.length ? "Any one of these is enough. Each has a verified plan." : "No single change that was tried is enough. Ease several limits or bounds together.";
  fill(byId("remedies"), html("h2", {}, "What would make it possible"), html("div", { class: "actions" }, buttons),
    html("p", {}, isBusy ? "Looking for changes that would work…" : found)).hidden = !isCurrent || view.status !== "infeasible" || Boolean(trouble);
}

function renderAnswer() {
  const { view } = state;
  for (const id of ["headline", "instruction", "signals"]) byId(id).textContent = view[id];
  for (const [id, markup] of Object.entries(view.html)) show(byId(id), markup);
  byId("changes").textContent = view.changes;
  byId("week").hidden = !view.signals;
}

// Return one of some charts, under a list to choose it from.
function chosenChart(label, charts, usual) {
  const chart = charts.find((x) => x.name === picked.get(label)) ?? usual;
  const change = (event) => { picked.set(label, event.target.value); keepingFocus(renderCharts); };
  const options = charts.map((x) => html("option", { value: x.name, selected: x === chart }, x.name));
  const list = charts.length > 1 && html("select", { "aria-label": label, "data-key": label, change }, options);
  const drawn = show(html("div", { class: "chart" }), chart.html), tools = html("div", { class: "tools" }, list);
  return { ...chart, drawn, tools, node: html("div", { class: "slot" }, tools, drawn) };
}

function renderCharts() {
  const { view, draft } = state;
  if (!view || state.isDragging) return;
  const plans = view.plans.map((charts, k) => chosenChart(`Control ${k + 1}`, charts, charts[0]));
  const count = Math.min(Math.max(view.outputs.filter((x) => x.is_limited).length, 1), MOST_OUTPUTS);
  fill(byId("plans"), plans.map((x) => x.node));
  fill(byId("outputs"), view.outputs.slice(0, count).map((x, k) => chosenChart(`Output ${k + 1}`, view.outputs, x).node));
  for (const { control, drawn, tools } of plans.filter((x) => x.control)) {
    const { column } = control, place = Object.keys(view.plan).indexOf(column) - 1, { times, levels } = planInHand();
    const cursor = cursors.get(column) ?? cursors.set(column, {}).get(column);
    makeEditable(drawn, control, times, levels[place], cursor, (values, isDone) => edit(place, values, isDone));
    if (draft?.plan[column]) drawSteps(drawn.querySelector("svg.plot"), "draft", draft.plan.time, draft.plan[column]);
    const click = () => { cursor.byTouch = !cursor.byTouch; keepingFocus(renderCharts); };
    tools.prepend(html("span", { class: "hint" }, "Drag across the chart to try your own plan"),
      html("button", { class: "touch", "data-key": `touch ${column}`, "aria-pressed": String(Boolean(cursor.byTouch)), click }, "Draw my own plan"));
  }
}

// Each card gives the inputs in which any of the cards differ from the file.
async function setPins(pins) {
  state.pins = pins;
  remember();
  const moved = [...new Set(pins.flatMap((x) => Object.keys(x.question.values)))];
  const gaps = new Map(pins.map((x) => [x.letter, html("span", { class: "note" })]));
  fill(byId("pinned"), pins.map((pin) => {
    const { letter, name, inputs, glance, badge: [text, tone] } = pin;
    const remove = () => { setPins(pins.filter((x) => x !== pin)); byId("pin").focus({ preventScroll: true }); };
    return html("article", { class: "card pin" }, html("h3", {}, `${letter}. ${name || "As in the file"}`),
      html("p", { class: "note inputs" }, moved.map((place) => html("div", {}, inputs[place]))),
      html("p", {}, html("span", { class: `badge ${tone}` }, text)),
      html("p", {}, glance.map((line, k) => html("div", {}, html("b", {}, line), !k && gaps.get(letter)))),
      show(html("div"), pin.card),
      html("p", { class: "actions" }, html("button", { "aria-label": `Show ${letter}`, click: () => { send(pin.question); scrollTo({ top: 0 }); } }, "Show"),
        html("button", { class: "link", "aria-label": `Remove ${letter}`, click: remove }, "Remove")));
  }));
  byId("pins").hidden = !pins.length;
  byId("pin").textContent = `Pin this setting${pins.length ? ` (${pins.length} of ${LETTERS.length})` : ""}`;
  renderState();
  const query = new URLSearchParams(pins.map((x) => [x.letter, x.token]));
  const found = await fetch(`/pins/${byId("plans").clientWidth}?${query}`).then((x) => x.json(), () => null);
  if (!found || pins !== state.pins) return;
  for (const [letter, gap] of Object.entries(found.gaps)) gaps.get(letter).textContent = gap && `, ${gap}`;
  show(byId("overlay"), found.html);
}

function pin() {
  const { question, view: { token, name, inputs, glance, badge, card }, pins } = state;
  if (pins.some((x) => JSON.stringify(x.question) === JSON.stringify(question))) return;
  const letter = LETTERS.find((free) => !pins.some((x) => x.letter === free));
  setPins([...pins, { letter, question, token, name, inputs, glance, badge, card }]);
}

document.title = `${problem.title} · epiplan`;
byId("title").textContent = problem.title;
byId("source").textContent = problem.source;
byId("reports").value = state.reports;
const showSliders = buildSliders(byId("sliders"), problem, move);
const choices = [problem.has_choice ? "the best plan" : "the file", ...problem.options].map((name, k) =>
  html("button", { click: () => follow(k ? k - 1 : undefined) }, name));
fill(byId("choices").lastChild, choices).parentNode.hidden = choices.length < 2;
byId("back").textContent = `Back to ${choices[0].textContent}`;
byId("back").addEventListener("click", () => follow(undefined));
byId("stressed").hidden = !problem.has_choice;
byId("stressed").addEventListener("click", () => send({ ...state.question, stressed: !state.question.stressed }));
byId("pin").addEventListener("click", pin);
byId("reset").addEventListener("click", () => send({ ...state.question, values: {} }));
byId("advise").addEventListener("click", () => { state.reports = byId("reports").value; send(state.question); });
byId("reports").addEventListener("input", () => show(byId("advice"), ""));
for (const what of DOWNLOADS) {
  byId(`get-${what}`).addEventListener("click", async () => {
    byId("progress").textContent = `Writing the ${what}…`;
    state.trouble = await download(state.view.token, what);
    renderState();
  });
}
addEventListener("resize", () => setTimeout(fitWidth, RESIZE_PAUSE));
setPins(state.pins);
send(state.question);
