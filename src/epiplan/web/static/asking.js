// Questions to the server. A newer one drops the one before, which the server then stops working on.

const PAUSE = 70; // milliseconds without a newer question before one is sent
const LOST = "epiplan does not answer. Is `epiplan serve` still running in the terminal?";

let pending = null;

export function drop() {
  pending?.abort();
}

// `onEvent` hears of each event, and last of { done: true }, unless a newer question came.
export async function ask(question, onEvent) {
  drop();
  const { signal } = (pending = new AbortController());
  await new Promise((resolve) => setTimeout(resolve, PAUSE));
  try {
    const headers = { "Content-Type": "application/json" };
    const response = await fetch("/ask", { method: "POST", headers, body: JSON.stringify(question), signal });
    if (!response.ok) onEvent({ error: await response.text() });
    else for await (const line of lines(response.body)) if (!signal.aborted) onEvent(JSON.parse(line));
  } catch {
    if (!signal.aborted) onEvent({ error: LOST });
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

// Returns what went wrong, if anything.
export async function download(number, what) {
  const response = await fetch(`/answers/${number}/${what}`).catch(() => null);
  if (!response?.ok) return response ? response.text() : LOST;
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await response.blob());
  link.download = response.headers.get("Content-Disposition").split('"')[1];
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
