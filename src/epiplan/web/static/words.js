// Numbers, times and answers in plain words.

const DAY = 86_400_000;
const MOST_LETTERS = 260; // under the sentence
const NAMES = {
  "no action": "Doing nothing",
  "best constant": "The best constant plan",
  "mean parameters": "The plan for average parameters",
  "fixed plan": "The best fixed plan",
  "perfect information": "With perfect information",
};

export function number(value, digits = 3) {
  if (value == null) return "undefined";
  const size = Math.abs(value);
  if (size && (size < 1e-5 || size >= 1e12)) return value.toExponential(digits - 1).replace("e+", "e");
  const rounding = size >= 10 ** digits && size < 1e5 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return (value + 0).toLocaleString("en", rounding);
}

export function short(value) {
  const isLarge = Math.abs(value) >= 1e5 && Math.abs(value) < 1e15;
  return isLarge ? value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 }) : number(value);
}

// Never rounded to certainty.
export function percent(share, digits = 2) {
  if (share > 0.9 && share < 1) return share > 0.999 ? "over 99.9%" : `${number(100 * share, 3)}%`;
  return `${number(100 * share, digits)}%`;
}

export class Clock {
  constructor({ start, unit, date, unit_days }) {
    Object.assign(this, { start, unit, hasDates: Boolean(date), length: unit_days * DAY });
    this.origin = date && Date.parse(date.length > 10 ? `${date.slice(0, 19)}Z` : date);
  }

  date = (time) => new Date(this.origin + (time - this.start) * this.length);
  timeOf = (milliseconds) => this.start + (milliseconds - this.origin) / this.length;

  label(time, parts = { day: "numeric", month: "short", year: "numeric" }) {
    if (!this.hasDates) return `${this.unit} ${number(time, 4)}`;
    return this.date(time).toLocaleDateString("en-GB", { ...parts, timeZone: "UTC" });
  }
}

export function sliderValue(slider, value, clock) {
  if (slider.kind === "risk") return percent(value, 3);
  return slider.is_date ? clock.label(value) : number(value, 6);
}

export const isChance = (limit) => "risk" in limit;

// Broken limits first, and then the ones that come nearest to it.
export function worstFirst(limits) {
  const rank = { broken: 0, "not confirmed": 1, kept: 2 };
  const room = (x) => isChance(x) ? 1 - x.risk / (x.allowed_risk ?? 1) : Math.abs(x.value - x.bound) / Math.abs(x.bound || 1) + 1;
  return [...limits].sort((a, b) => rank[a.verdict] - rank[b.verdict] || room(a) - room(b));
}

export function nameOf(other) {
  if (other.name !== null) return other.option == null && Object.hasOwn(NAMES, other.name) ? NAMES[other.name] : other.name;
  if (other.status === "infeasible") return "The closest plan";
  return { optimal: other.is_rule ? "The best rule" : "The best plan", done: "As in the file" }[other.status] ?? "The plan found";
}

export function subject(view) {
  if (view.kind === "own") return "Your plan";
  if (view.kind === "option") return `“${view.option}”`;
  return view.is_rule ? "This rule" : "This plan";
}

// Its text, and "good", "doubtful" or "bad".
export function badge(view) {
  const ends = { infeasible: ["No plan found", "bad"], unverified: ["Unverified", "doubtful"], "not-converged": ["Search unfinished", "doubtful"] };
  if (view.status === "optimal") return [`Best ${view.is_rule ? "rule" : "plan"}, verified`, "good"];
  const name = { own: "Your plan", option: "Option", given: "Simulation" }[view.kind];
  const verdicts = { broken: [`${name}: breaks a limit`, "bad"], "not confirmed": [`${name}: too close to call`, "doubtful"] };
  return ends[view.status] ?? verdicts[view.verdict] ?? [view.limits.length ? `${name}: keeps the limits` : name, "good"];
}

export function sentence(view, problem) {
  const [limit] = worstFirst(view.limits);
  if (view.status === "infeasible") {
    const nearest = isChance(limit) ? `breaks “${limit.name}” in ${percent(limit.risk)} of epidemics, where ${percent(limit.allowed_risk, 3)} is allowed` : `reaches ${number(limit.value, 4)} on “${limit.name}”, against ${number(limit.bound, 4)}`;
    return `No ${view.is_rule ? "rule" : "plan"} was found that keeps the limits: the closest ${nearest}.`;
  }
  const clauses = [limit && limitClause(view, limit), costClause(view, problem)].filter(Boolean);
  if (!clauses.length) return `${subject(view)} leads to the epidemic below.`;
  return `${subject(view)} ${clauses.join(", and ")}.`;
}

// What to do, unless a long telling would push the charts out of sight. No chart shows a rule.
export function instruction(view) {
  const text = (Object.values(view.words)[0] ?? []).join(" ");
  return text.length <= MOST_LETTERS * (view.is_rule ? 3 : 1) ? text : "It is drawn below, and told in words under “In full”.";
}

function limitClause(view, limit) {
  const capped = view.outputs.filter((x) => x.caps.some((cap) => cap.limit === limit.name));
  const caps = capped.flatMap((x) => x.caps.filter((cap) => cap.limit === limit.name));
  const [cap] = caps;
  // A joint limit, a moving cap or a limit on a mean is told by its name.
  const isSimple = caps.length === 1 && new Set(cap.levels).size === 1 && cap.relation === "<=" && !capped[0].mean && !/\b(and|or)\b/.test(limit.require);
  const isAlways = isSimple && cap.times[0] <= capped[0].bands.times[0] && cap.times.at(-1) >= view.end - 1e-6;
  const level = isAlways && number(cap.levels[0], 4);
  const others = view.limits.length > 1 ? "every limit, with " : "";
  if (!isChance(limit)) {
    if (!limit.holds) return level ? `takes ${capped[0].name} to ${number(limit.value, 4)}, over its limit of ${level}` : `breaks “${limit.name}”`;
    return others ? "keeps every limit" : level ? `keeps ${capped[0].name} within ${level}` : `keeps “${limit.name}”`;
  }
  // A limit that holds at each time is broken at some time in more epidemics than at any one.
  const when = limit.risk_ever > limit.risk ? " at the worst time" : "";
  if (limit.verdict === "kept") {
    const share = limit.risk ? percent(Math.floor(1000 * (1 - limit.risk) + 1e-9) / 1000, 3) : "all";
    return `keeps ${others}${level ? `${capped[0].name} within ${level}` : `“${limit.name}”${others ? " kept" : ""}`} in ${share} of the simulated epidemics${when}`;
  }
  return `${level ? `takes ${capped[0].name} over ${level}` : `breaks “${limit.name}”`} in ${percent(limit.risk)} of the simulated epidemics${when}`;
}

// What a cost is best compared with: the optimum, or else the best other plan that keeps the limits.
export function yardstick(view, problem) {
  const [best, ...rest] = view.others;
  if (view.kind === "own" || view.kind === "option") return best?.status === "optimal" ? best : null;
  const rivals = rest.filter((x) => x.verdict === "kept" && x.cost && difference(view.cost, x.cost) !== "the same" && x.name !== "perfect information" && x.name !== "mean parameters");
  return rivals.sort((a, b) => (a.cost - b.cost) * (problem.maximize ? -1 : 1))[0];
}

export function difference(cost, other) {
  if (cost == null || !other) return null;
  const share = (cost - other) / Math.abs(other);
  if (Math.abs(share) < 0.0005) return "the same";
  return share > 2 && other > 0 ? `${number(cost / other, 2)} times as much` : `${Math.abs(share) > 0.99 ? percent(Math.abs(share)) : `${number(100 * Math.abs(share), 2)}%`} ${share > 0 ? "more" : "less"}`;
}

function costClause(view, problem) {
  if (view.cost == null) return null;
  const verb = problem.maximize ? "achieves" : "costs", other = yardstick(view, problem);
  const gap = other && difference(view.cost, other.cost);
  if (!gap) return `${verb} ${number(view.cost, 4)}`;
  const name = nameOf(other);
  const told = other.option != null ? `“${name}”` : name[0].toLowerCase() + name.slice(1);
  return `${verb} ${gap} ${/more|less/.test(gap) ? "than" : "as"} ${told}`;
}
