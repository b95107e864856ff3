// What the screens share. The server keeps it, so it outlives a tab and a restart.

import { ask, oneAtATime } from "./server.js";

const KEPT = {
  scans: [],
  sides: { A: {}, B: {} }, // two sets of settings, by their Python keywords
  side: "A",
  comparing: false,
  others: {}, // what a settings file held for other commands
  shelved: {}, // for each side and method, the settings that it last had
  earlier: [], // the scans that were open before, each with its settings, the latest first
  plane: { axis: "z" }, // of the preview
  outputs: {},
  candidate: "", // the model to qualify
  volume: "",
  viewing: {}, // the point and the measurements in that volume
  analysing: {},
  watched: {},
};
const events = new EventTarget();

export const lfbp = await ask("start");

export const state = { jobs: [], refusal: null };
for (const [key, usual] of Object.entries(KEPT)) {
  state[key] = lfbp.state[key]?.constructor === usual.constructor ? lfbp.state[key] : usual;
}

const keep = oneAtATime(() =>
  ask("state", { state: Object.fromEntries(Object.keys(KEPT).map((key) => [key, state[key]])) }).catch(() => {}),
);

export const isKept = () => !keep.isRunning();

export function on(topic, listener) {
  events.addEventListener(topic, () => listener());
}

export function update(topic, changes = {}) {
  Object.assign(state, changes);
  if (Object.keys(changes).some((key) => key in KEPT)) keep();
  events.dispatchEvent(new Event(topic));
}

/** A path as the operator knows it: from the page's first folder, if it lies there. */
export function short(path) {
  const rest = path.slice(lfbp.root.length);
  return path.startsWith(lfbp.root) && /^[\\/]./.test(rest) ? rest.slice(1) : path;
}

export function openVolume(volume) {
  update("volume", { volume });
  location.hash = "volume";
}
