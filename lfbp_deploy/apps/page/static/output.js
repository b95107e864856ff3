// Where a job writes. It starts as a free name beside the scan.

import { pathField } from "./browser.js";
import { h } from "./dom.js";
import { ask } from "./server.js";
import { on, state } from "./state.js";
import { baseName } from "./text.js";

/** Gives the `field`, its `input`, and `show(path)` to change it. `ending()` gives that of a new name. */
export function outputField(label, suffix, onchange, ending = () => "") {
  const input = h("input", { type: "text", spellcheck: "false", onchange });
  const choices = {
    get name() {
      return baseName(input.value) || suffix;
    },
  };
  const show = (path) => {
    input.value = path;
    requestAnimationFrame(() => input.scrollTo(input.scrollWidth, 0));
    onchange();
  };
  async function suggest() {
    const { scans } = state;
    if (!scans.length) return;
    const answer = await ask("name", { scan: scans[0], suffix, ending: ending() }).catch(() => ({}));
    if (scans === state.scans) show(answer.path ?? "");
  }
  input.addEventListener("blur", () => requestAnimationFrame(() => input.scrollTo(input.scrollWidth, 0)));
  new ResizeObserver(() => input.scrollTo(input.scrollWidth, 0)).observe(input);
  on("scans", suggest);
  suggest();
  return { field: pathField(label, input, choices), input, show };
}
