// This shows a chart's values under the pointer, a finger or the arrow keys. charts/readout.py
// writes the data. The page reads fully without this, and every name is set as text.
const MINUTES_A_DAY = 1440, PAGE = 10, GAP = 12;
const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const MOVES = { ArrowRight: 1, ArrowLeft: -1, PageDown: PAGE, PageUp: -PAGE, End: 1e9, Home: -1e9 };
const clamp = (index, count) => Math.max(0, Math.min(count - 1, index));
const decoded = (text) => new Float32Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);

function number(value, isShare, digits = 4) {
  const x = isShare ? 100 * value : value, size = Math.abs(x);
  const text = size && (size < 1e-6 || size >= 1e15)
    ? Number(x.toPrecision(digits)).toExponential()
    : x.toLocaleString("en", { maximumSignificantDigits: digits });
  if (!isShare) return text;
  return text === "100" && value < 1 ? "over 99.99%" : `${text}%`;
}

function element(tag, className, text = "") {
  return Object.assign(document.createElement(tag), { className, textContent: text });
}

// Return a series at x, if x is at a point, in a step or along a level. Nothing is interpolated.
function valuesAt(series, x) {
  let last = -1;
  series.x.forEach((own, k) => { if (own <= x && (last < 0 || own >= series.x[last])) last = k; });
  if (last < 0) return null;
  const values = series.ys.map((y) => y[last]), goesOn = values.length && last + 1 < series.x.length;
  const holds = series.steps || (series.joined && series.ys[0]?.[last + 1] === values[0]);
  return (series.x[last] === x || (goesOn && holds)) && values.every(Number.isFinite) ? values : null;
}

class Readout {
  constructor(svg) {
    Object.assign(this, JSON.parse(svg.dataset.readout), { svg, stop: 0, row: 0 });
    const arrays = this.arrays.map(decoded);
    this.series = (this.series ?? []).map((s) => ({ ...s, x: arrays[s.x], ys: s.ys.map((k) => arrays[k]) }));
    this.cells = this.heat && arrays[this.heat.values];
    const xs = this.heat ? [...arrays[this.heat.x]] : this.series.flatMap((s) => [...s.x]);
    this.stops = [...new Set(xs.filter(Number.isFinite))].sort((a, b) => a - b);
    this.byRow = Boolean(this.heat || this.notes);
    this.tip = svg.parentElement.appendChild(element("div", "readout"));
    Object.assign(this.tip, { role: "status", hidden: true });
    this.cursor = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
    this.cursor.setAttribute("class", "cursor");
  }

  placeOf(x) {
    const { left, right, low, high, log } = this.frame, scale = log ? Math.log : Number;
    const drawn = this.dates ? this.dates[0] + this.dates[1] * x : x;
    return left + (right - left) * (scale(drawn) - scale(low)) / (scale(high) - scale(low));
  }

  nameOf(x) {
    if (!this.dates) return `${this.name} ${number(x, this.percent.includes("x"), 6)}`;
    const minutes = Math.round((this.dates[0] + this.dates[1] * x) * MINUTES_A_DAY);
    const date = new Date(minutes * 60_000);
    const hour = minutes % MINUTES_A_DAY ? ` ${date.toISOString().slice(11, 16)}` : "";
    return `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}${hour}`;
  }

  point(event) {
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(this.svg.getScreenCTM().inverse());
    const places = this.stops.map((x) => this.placeOf(x)), { top, bottom } = this.frame;
    const gaps = places.map((place) => Math.abs(place - at.x));
    // A cell of a heat map runs from its own time to the next.
    this.stop = this.heat ? places.findLastIndex((place) => place <= at.x) : gaps.indexOf(Math.min(...gaps));
    if (this.byRow) this.row = Math.floor(this.rows.length * (bottom - at.y) / (bottom - top));
    this.show();
  }

  press(event) {
    const climb = this.byRow && { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (event.key === "Escape") return this.hide();
    if (!climb && !MOVES[event.key]) return;
    event.preventDefault();
    this.row += climb || 0;
    this.stop += MOVES[event.key] ?? 0;
    this.show();
  }

  lines(x) {
    const shown = (value) => number(value, this.percent.includes("y"));
    if (this.notes) return this.notes[this.row].map((text) => ({ text }));
    if (this.heat) {
      const value = this.cells[this.row * this.stops.length + this.stop];
      return [{ text: `${this.rows[this.row]}: ${Number.isFinite(value) ? shown(value) : "undefined"}` }];
    }
    const lines = new Map();
    for (const series of this.series) {
      const values = valuesAt(series, x);
      const text = values && [series.label, values.map(shown).join(" to ")].filter(Boolean).join(": ");
      if (text) lines.set(text, { text, colour: series.colour });
    }
    return [...lines.values()];
  }

  show() {
    const { left, right, top, bottom } = this.frame, { tip, svg } = this;
    this.stop = clamp(this.stop, this.stops.length);
    this.row = clamp(this.row, this.rows?.length ?? 1);
    const x = this.stops[this.stop], place = this.notes ? right : this.placeOf(x);
    const level = this.byRow && bottom + (top - bottom) * (this.row + 0.5) / this.rows.length;
    this.cursor.setAttribute("d", (this.notes ? "" : `M${place} ${top}V${bottom}`) + (level ? `M${left} ${level}H${right}` : ""));
    tip.replaceChildren(element("strong", "", this.notes ? this.rows[this.row] : this.nameOf(x)));
    for (const { text, colour } of this.lines(x)) {
      tip.appendChild(element("div", colour ? "keyed" : "", text)).style.borderColor = colour ?? "";
    }
    tip.hidden = false;
    // It stands beside the cursor, on the side with more room, and never outside the figure.
    const figure = svg.parentElement.getBoundingClientRect(), plot = svg.getBoundingClientRect();
    const at = plot.width * place / svg.viewBox.baseVal.width;
    const wanted = at > plot.width / 2 ? at - GAP - tip.offsetWidth : at + GAP;
    tip.style.left = `${Math.max(0, Math.min(wanted, figure.width - tip.offsetWidth))}px`;
    tip.style.top = `${plot.top - figure.top}px`;
  }

  hide() {
    this.tip.hidden = true;
    this.cursor.removeAttribute("d");
  }
}

// The live page calls this for each chart that it adds.
export function attach(svg) {
  let made;
  const readout = () => (made ??= new Readout(svg));
  svg.tabIndex = 0;
  svg.setAttribute("aria-description", "The arrow keys read its values.");
  for (const type of ["pointermove", "pointerdown"]) svg.addEventListener(type, (event) => readout().point(event));
  svg.addEventListener("keydown", (event) => readout().press(event));
  svg.addEventListener("focus", () => readout().show());
  svg.addEventListener("blur", () => made?.hide());
  // What a finger chose stays until it touches something else.
  svg.addEventListener("pointerleave", (event) => event.pointerType === "touch" || made?.hide());
  svg.addEventListener("elsewhere", () => made?.hide());
  return readout;
}

const charts = () => document.querySelectorAll("svg[data-readout]");
charts().forEach(attach);
document.addEventListener("pointerdown", (event) => {
  for (const svg of charts()) if (!svg.contains(event.target)) svg.dispatchEvent(new Event("elsewhere"));
});
