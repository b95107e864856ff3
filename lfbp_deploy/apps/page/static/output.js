// Where a job writes. It starts as a free name beside the scan.

import { pathField } from "./browser.js";
import { h } from "./dom.js";
import { ask } from "./server.js";
import { on, short, state, update } from "./state.js";
import { baseName } from "./text.js";

/** Gives the `field`, its `path()`, and `set(path)`. `ending()` gives that of a new name. */
export function outputField(label, suffix, ending = () => "") {
  const path = () => state.outputs[suffix] ?? "";
  const set = (chosen) => update("outputs", { outputs: { ...state.outputs, [suffix]: chosen } });
  const input = h("input", { type: "text", spellcheck: "false", onchange: () => set(input.value.trim()) });
  const choices = {
    get name() {
      return baseName(path()) || suffix;
    },
  };
  const showEnd = () => requestAnimationFrame(() => input.scrollTo(input.scrollWidth, 0));
  let shown;
  function show() {
    if (shown !== path()) input.value = input.title = short(path());
    shown = path();
    showEnd();
  }
  async function suggest() {
    const { scans } = state;
    show();
    if (!scans.length || path()) return;
    const answer = await ask("name", { scan: scans[0], suffix, ending: ending() }).catch(() => ({}));
    if (scans === state.scans && !path()) set(answer.path ?? "");
  }
  input.addEventListener("blur", showEnd);
  new ResizeObserver(showEnd).observe(input);
  on("outputs", show);
  on("scans", suggest);
  suggest();
  return { field: pathField(label, input, choices), path, set };
}
