// What the screens share. The open scan, its settings and the open volume survive a reload.

import { ask } from "./server.js";

const KEPT = ["scans", "sides", "side", "comparing", "box", "previous", "volume", "watched"];
const events = new EventTarget();

export const lfbp = await ask("start");

export const state = {
  scans: [],
  sides: { A: {}, B: {} }, // two sets of settings, by their Python keywords
  side: "A",
  comparing: false,
  box: undefined, // the region belongs to the scan, and so to both sides
  previous: {},
  volume: null,
  watched: {},
  jobs: [],
  ...JSON.parse(sessionStorage.getItem(location.pathname) ?? "{}"),
};

export function on(topic, listener) {
  events.addEventListener(topic, () => listener());
}

export function update(topic, changes = {}) {
  Object.assign(state, changes);
  sessionStorage.setItem(
    location.pathname,
    JSON.stringify(Object.fromEntries(KEPT.map((key) => [key, state[key]]))),
  );
  events.dispatchEvent(new Event(topic));
}

/** Those of the side that is being edited. */
export const settings = () => ({ ...state.sides[state.side], box: state.box });

/** A key is a keyword, or a geometry key after "set.". */
export function setting(key) {
  return key.startsWith("set.") ? settings().set?.[key.slice(4)] : settings()[key];
}

export function replaceSettings({ box, ...others }) {
  update("settings", { box, sides: { ...state.sides, [state.side]: others } });
}

/** A value that is undefined goes back to its default. */
export function changeSettings(changes) {
  const next = structuredClone(settings());
  next.set ??= {};
  for (const [key, value] of Object.entries(changes)) {
    if (key.startsWith("set.")) next.set[key.slice(4)] = value;
    else next[key] = value;
  }
  const plain = JSON.parse(JSON.stringify(next));
  if (!Object.keys(plain.set ?? {}).length) delete plain.set;
  replaceSettings(plain);
}

export const unset = (keys) => Object.fromEntries(keys.map((key) => [key, undefined]));

/** The settings of the method before go, since they would contradict it. */
export function chooseMethod(chosen) {
  const ofAMethod = ["method", "model", "denoise", "filter", "cutoff", "strength", "iterations", "nonnegative"];
  changeSettings({ ...unset(ofAMethod), ...chosen });
}

/** Another scan starts from the defaults, since the last one's geometry could be silently wrong for it. */
export function openScans(scans, { box, ...others } = {}) {
  const previous = Object.keys(state.sides[state.side]).length ? state.sides[state.side] : state.previous;
  update("scans", { scans, previous, box, sides: { A: others, B: {} }, side: "A", comparing: false });
}

export function openVolume(volume) {
  update("volume", { volume });
  location.hash = "volume";
}
