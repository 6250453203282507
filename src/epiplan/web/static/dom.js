// This makes elements and asks the server. A string becomes a text node, so no name becomes markup.
// Only `show` takes HTML, which the server's templates have escaped.

import { attach } from "./readout.js";

const PAUSE = 70; // milliseconds without a newer question before one is sent
const LOST = "epiplan does not answer. Is `epiplan serve` still running in the terminal?";

export const byId = (id) => document.getElementById(id);

export function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return node;
}

export function html(tag, attributes = {}, ...children) {
  const node = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(key, value);
    else if (value !== false && value != null) node.setAttribute(key, value === true ? "" : value);
  }
  return fill(node, children);
}

// Each chart in it gains `readout()`, which gives its scales.
export function show(node, markup) {
  node.innerHTML = markup.trim();
  node.hidden = !node.firstChild;
  for (const svg of node.querySelectorAll("svg[data-readout]")) svg.readout = attach(svg);
  return node;
}

// Redraw, and give the keyboard's focus back to the element that takes the focused one's place.
export function keepingFocus(redraw) {
  const key = document.activeElement?.dataset.key;
  redraw();
  if (key && document.activeElement?.dataset.key !== key) {
    [...document.querySelectorAll("[data-key]")].find((x) => x.dataset.key === key)?.focus({ preventScroll: true });
  }
}

let pending = null;
export const drop = () => pending?.abort();

// `onEvent` hears of each event, and last of { done: true }, unless a newer question came.
export async function ask(request, onEvent) {
  drop();
  const { signal } = (pending = new AbortController());
  await new Promise((resolve) => setTimeout(resolve, PAUSE));
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch("/ask", { method: "POST", headers, body: JSON.stringify(request), signal });
    if (!response.ok) onEvent({ error: await response.text(), isOutdated: response.status === 409 });
    else for await (const line of lines(response.body)) if (!signal.aborted) onEvent(JSON.parse(line));
  } catch (error) {
    if (signal.aborted) return;
    onEvent({ error: LOST });
    console.error(error);
  }
  if (!signal.aborted) onEvent({ done: true });
}

async function* lines(body) {
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  for (let rest = "", chunk; !(chunk = await reader.read()).done; ) {
    const parts = (rest + chunk.value).split("\n");
    rest = parts.pop();
    yield* parts;
  }
}

// Return what went wrong, if anything.
export async function download(token, what) {
  const response = await fetch(`/answers/${token}/${what}`).catch(() => null);
  if (!response?.ok) return response ? response.text() : LOST;
  const name = response.headers.get("Content-Disposition").split('"')[1];
  const link = html("a", { href: URL.createObjectURL(await response.blob()), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
