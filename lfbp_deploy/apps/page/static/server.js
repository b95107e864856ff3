// Requests to `lfbp gui`. Their paths are relative, so each carries the secret in the page's address.

class Refusal extends Error {
  constructor(answer, status) {
    super(answer.error);
    this.exists = answer.exists;
    this.isGone = status === 410; // a preview that was stopped, or a volume that was replaced
  }
}

async function request(route, body) {
  const options = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  };
  const response = await fetch(`api/${route}`, options).catch(() => null);
  const isOurs = response?.ok || response?.headers.get("Content-Type") === "application/json";
  document.getElementById("offline").hidden = isOurs;
  if (!isOurs) throw new Refusal({ error: "The server does not answer." });
  if (!response.ok) throw new Refusal(await response.json(), response.status);
  return response;
}

export const ask = async (route, body) => (await request(route, body)).json();

export const askPicture = async (route, body) => (await request(route, body)).blob();

/** The facts of an image, with its `pixels`. */
export async function askImage(route, body) {
  const bytes = await (await request(route, body)).arrayBuffer();
  const size = new DataView(bytes).getUint32(0, true);
  const facts = JSON.parse(new TextDecoder().decode(new Uint8Array(bytes, 4, size)));
  return { top: 0, left: 0, step: 1, ...facts, pixels: new Float32Array(bytes, 4 + size) };
}

/** Runs `work` once at a time. Calls that come meanwhile are merged into one, so a slider never builds a backlog. */
export function oneAtATime(work) {
  let running = false;
  let again = false;
  const call = async () => {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await work(() => again);
      }
    } finally {
      running = false;
    }
  };
  return Object.assign(call, { isRunning: () => running });
}
