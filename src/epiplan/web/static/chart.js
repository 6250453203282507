// A chart over time, drawn at the width that it is given so that its text keeps its size.

import { html, svg } from "./dom.js";
import { number, short } from "./words.js";

const MARGIN = { left: 52, right: 14, top: 10, bottom: 24 };
const SMALL_MARGIN = { left: 2, right: 2, top: 4, bottom: 2 };

function roundStep(width, count) {
  const power = 10 ** Math.floor(Math.log10(width / count));
  return power * [1, 2, 2.5, 5, 10].find((x) => x * power >= width / count);
}

function ticks(low, high, count) {
  const step = roundStep(high - low, count), first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, k) => (first + k) * step);
}

// The first days of months if there are enough of them, or else round times.
function timeTicks(clock, [first, last], count) {
  if (clock.hasDates) {
    const date = clock.date(first), months = [];
    for (let k = date.getUTCMonth(), time; (time = clock.timeOf(Date.UTC(date.getUTCFullYear(), k))) <= last; k++) {
      if (time >= first) months.push(time);
    }
    const every = Math.ceil(months.length / count);
    const parts = months.length > 10 ? { month: "short", year: "2-digit" } : { day: "numeric", month: "short" };
    if (months.length > 2) return months.filter((_, k) => k % every === 0).map((x) => [x, clock.label(x, parts)]);
    return ticks(first, last, count).map((x) => [x, clock.label(x, { day: "numeric", month: "short" })]);
  }
  return ticks(first, last, count).map((x, k) => [x, k ? number(x, 6) : clock.label(x)]);
}

// From zero, or from the least value if that is lower, to a little above the greatest.
export function extent(...lists) {
  const values = lists.flat().filter((x) => x != null);
  const low = values.reduce((a, b) => Math.min(a, b), 0), high = values.reduce((a, b) => Math.max(a, b), 0);
  return [low, high > low ? high + 0.08 * (high - low) : low + 1];
}

export const outputExtent = (output) => extent(output.bands.q025, output.bands.q975, ...output.caps.map((x) => x.levels));

// The last index whose time is not after `time`.
export const indexAt = (times, time) => Math.max(times.findLastIndex((x) => x <= time + 1e-9), 0);

export class Chart {
  constructor({ width, height, span, range, clock, label }) {
    Object.assign(this, { width, height, span, range, clock });
    const margin = clock ? MARGIN : SMALL_MARGIN;
    this.box = { left: margin.left, right: width - margin.right, top: margin.top, bottom: height - margin.bottom };
    this.node = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label });
    if (clock) this.#axes();
  }

  x = (time) => this.box.left + ((time - this.span[0]) / (this.span[1] - this.span[0])) * (this.box.right - this.box.left);
  y = (value) => this.box.bottom - ((value - this.range[0]) / (this.range[1] - this.range[0])) * (this.box.bottom - this.box.top);

  // The time and the value under a pointer.
  at(event) {
    const frame = this.node.getBoundingClientRect(), scale = this.width / frame.width, { left, right, top, bottom } = this.box;
    const across = ((event.clientX - frame.left) * scale - left) / (right - left);
    const up = (bottom - (event.clientY - frame.top) * scale) / (bottom - top);
    const between = ([a, b], share) => a + (b - a) * Math.min(Math.max(share, 0), 1);
    return [between(this.span, across), between(this.range, up)];
  }

  add(tag, attributes, ...children) {
    return this.node.appendChild(svg(tag, attributes, ...children));
  }

  #axes() {
    const { left, right, bottom } = this.box;
    for (const value of ticks(...this.range, this.height > 170 ? 5 : 4)) {
      const y = this.y(value);
      this.add("line", { class: value ? "grid" : "axis", x1: left, x2: right, y1: y, y2: y });
      this.add("text", { x: left - 7, y: y + 4, "text-anchor": "end" }, short(value));
    }
    for (const [time, text] of timeTicks(this.clock, this.span, Math.max((right - left) / 75, 3))) {
      const x = this.x(time), anchor = x > right - 12 ? "end" : "middle";
      this.add("line", { class: "axis", x1: x, x2: x, y1: bottom, y2: bottom + 4 });
      this.add("text", { x: anchor === "end" ? x + 10 : x, y: bottom + 18, "text-anchor": anchor }, text);
    }
  }

  // With `until`, each value is held to the next time, and the last until then.
  points(times, values, until) {
    const point = (time, value) => `${this.x(time).toFixed(1)},${this.y(value).toFixed(1)}`;
    return times.flatMap((time, k) => {
      if (values[k] == null) return [];
      return until == null ? [point(time, values[k])] : [point(time, values[k]), point(times[k + 1] ?? until, values[k])];
    });
  }

  line(kind, times, values, until) {
    return this.add("polyline", { class: kind, points: this.points(times, values, until).join(" ") });
  }

  area(kind, times, lows, highs, until) {
    const outline = [...this.points(times, highs, until), ...this.points(times, lows, until).reverse()];
    return this.add("polygon", { class: kind, points: outline.join(" ") });
  }

  bands({ times, q025, q25, q50, q75, q975 }, until) {
    this.area("outer", times, q025, q975, until);
    this.area("inner", times, q25, q75, until);
    this.line("middle", times, q50, until);
  }

  output({ bands, caps, mean }) {
    this.bands(bands);
    if (mean) this.line("mean", bands.times, mean);
    for (const cap of caps) {
      const [time, level] = [cap.times.at(-1), cap.levels.at(-1)];
      // A limit at one moment is a short mark there.
      const reach = cap.times.length > 1 ? 0 : 0.03 * (this.span[1] - this.span[0]);
      this.line("cap", [cap.times[0] - reach, ...cap.times], [cap.levels[0], ...cap.levels]);
      if (this.clock && level != null && cap === caps[0]) {
        const y = Math.max(this.y(level) - 6, 12), x = Math.max(this.x(time) - 2, this.box.left + 110);
        this.add("text", { class: "cap-label", x, y, "text-anchor": "end" }, `limit ${number(level, 4)}`);
      }
    }
  }

  // A line that follows the pointer, with what `describe` says of its time.
  withReadout(describe) {
    const rule = this.add("line", { class: "pointer", y1: this.box.top, y2: this.box.bottom, visibility: "hidden" });
    const tip = html("div", { class: "tip", hidden: true });
    this.read = (time) => {
      const x = this.x(time ?? 0), isLeft = x < this.width / 2;
      Object.entries({ x1: x, x2: x, visibility: time == null ? "hidden" : "visible" }).forEach((pair) => rule.setAttribute(...pair));
      tip.hidden = time == null;
      if (time != null) tip.textContent = describe(time);
      Object.assign(tip.style, { left: isLeft ? `${x + 10}px` : "", right: isLeft ? "" : `${this.width - x + 10}px` });
    };
    this.node.addEventListener("pointermove", (event) => this.read(this.at(event)[0]));
    this.node.addEventListener("pointerleave", () => this.read(null));
    return html("div", { class: "chart" }, this.node, tip);
  }
}

export function describeBands(bands, time, clock) {
  const k = indexAt(bands.times, time), [low, middle, high] = [bands.q025[k], bands.q50[k], bands.q975[k]];
  return `${clock.label(bands.times[k])}: ${number(middle)}${low === high ? "" : ` (${number(low)} to ${number(high)})`}`;
}
