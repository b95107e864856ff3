// The open scan and its settings. Each change goes through the server, so nothing is shown that it would not use.

import { ask } from "./server.js";
import { state, update } from "./state.js";

const OF_A_METHOD = ["method", "model", "denoise", "filter", "cutoff", "strength", "iterations", "nonnegative"];
const EARLIER_SCANS = 20;
const JUST_NOW = 1000; // milliseconds
let queue = Promise.resolve();

/** Those of the side that is being edited. */
export const settings = () => state.sides[state.side] ?? {};

/** A key is a keyword, or a geometry key after "set.". */
export const setting = (key) => (key.startsWith("set.") ? settings().set?.[key.slice(4)] : settings()[key]);

export const unset = (keys) => Object.fromEntries(keys.map((key) => [key, null]));

export const methodOf = (chosen) => ["model", "denoise"].find((key) => chosen[key]) ?? chosen.method ?? "fbp";

/** Text is as it was typed, and null is the default. `changes` may be a function, which is called in its turn. */
export function changeSettings(changes, side = state.side) {
  const { scans } = state;
  queue = queue.then(async () => {
    const wanted = typeof changes === "function" ? changes() : changes;
    const answer = await ask("settings/change", { scans, sides: state.sides, side, changes: wanted }).catch(
      (error) => ({ refusal: { key: Object.keys(wanted).at(-1), message: error.message, at: Date.now() } }),
    );
    if (scans === state.scans) update("settings", { refusal: null, ...answer });
  });
  return queue;
}

/** Waits for what was typed. It gives false if that has just been refused, since a click may have ended the typing. */
export async function settled() {
  await queue;
  return !(Date.now() - state.refusal?.at < JUST_NOW);
}

/** Each method gets back the settings that it last had. */
export function chooseMethod(name, chosen = {}) {
  return changeSettings(() => {
    const own = Object.fromEntries(OF_A_METHOD.map((key) => [key, setting(key) ?? null]));
    const shelved = { ...state.shelved, [`${state.side} ${methodOf(own)}`]: own };
    const named = { fbp: {}, model: {}, denoise: { denoise: true } }[name] ?? { method: name };
    update("shelved", { shelved });
    return { ...unset(OF_A_METHOD), ...shelved[`${state.side} ${name}`], ...named, ...chosen };
  });
}

/** For both sides, since two sides share what describes the scan. */
export function replaceSettings(chosen, others = state.others) {
  update("settings", { sides: { A: chosen, B: structuredClone(chosen) }, others, refusal: null });
  update("loaded");
}

/** A scan starts from what it last had, or else from the defaults. Another's geometry could be wrong for it. */
export function openScans(scans, given) {
  const isSame = (each) => JSON.stringify(each.scans) === JSON.stringify(scans);
  if (isSame(state) && !given) return;
  const last = { scans: state.scans, settings: settings(), others: state.others };
  const known = Object.keys(last.settings).length ? [last, ...state.earlier] : state.earlier;
  const { settings: chosen = {}, others = {} } = given ?? known.find(isSame) ?? {};
  update("scans", {
    scans,
    sides: { A: chosen, B: structuredClone(chosen) },
    side: "A",
    comparing: false,
    others,
    earlier: known.filter((each) => !isSame(each)).slice(0, EARLIER_SCANS),
    shelved: {},
    plane: { axis: "z" },
    outputs: {},
    candidate: "",
    refusal: null,
  });
}
