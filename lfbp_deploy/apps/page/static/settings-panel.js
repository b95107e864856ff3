// The settings that change a slice: the axis, the corrections and the method.

import { pick } from "./browser.js";
import { askToWrite, attempt } from "./dialogs.js";
import { button, field, fill, folded, h, note, section } from "./dom.js";
import { choiceSetting, following, remainingSettings, switchSetting, textInput, textSetting } from "./fields.js";
import { startJob } from "./jobs.js";
import { ask } from "./server.js";
import {
  changeSettings,
  chooseMethod,
  on,
  replaceSettings,
  setting,
  settings,
  state,
  unset,
  update,
} from "./state.js";
import { baseName, progressText } from "./text.js";

const METHODS = {
  fbp: "FBP or FDK",
  denoise: "FBP, denoised",
  tv: "Total variation",
  nesterov: "Least squares",
  model: "Trained model",
};
const FILTERS = ["Ram-Lak", "Shepp-Logan", "Cosine", "Hamming", "Hann"];
const methodOf = (chosen) => ["model", "denoise"].find((key) => chosen[key]) ?? chosen.method ?? "fbp";

/** A few words on the method and the corrections of these settings. */
export function methodText(chosen) {
  const filter = FILTERS.find((name) => name.toLowerCase() === chosen.filter) ?? FILTERS[0];
  const name =
    { fbp: `FBP, ${filter}`, model: `Model ${baseName(chosen.model ?? "")}` }[methodOf(chosen)] ??
    METHODS[methodOf(chosen)];
  const numbers = [chosen.cutoff && `cut-off ${chosen.cutoff}`, chosen.strength && `strength ${chosen.strength}`];
  const corrections = [chosen.beam_hardening && "hardening", chosen.rings && "rings", chosen.metal && "metal"];
  return [name, ...numbers, ...corrections].filter(Boolean).join(", ");
}

/** A number that its buttons and the arrow keys nudge. `latest()` gives the one that the preview used. */
function nudged(key, label, step, latest) {
  const nudge = (steps) => {
    const from = typeof setting(key) === "number" ? setting(key) : latest()?.[key === "center" ? "center" : "roll"];
    // `auto` has measured both, and a number for one must not lose the other.
    const measured = setting("center") === "auto" &&
      latest()?.center != null && { center: latest().center, "set.detector.roll": latest().roll || undefined };
    if (from != null) changeSettings({ ...measured, [key]: Number((from + steps * step).toFixed(4)) });
  };
  const input = textInput(key);
  input.addEventListener("keydown", (event) => {
    const steps = { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (!steps) return;
    event.preventDefault();
    nudge(event.shiftKey ? 10 * steps : steps);
  });
  const beside = [
    button("−", () => nudge(-1), "", { "aria-label": `Lower the ${label.toLowerCase()}` }),
    button("+", () => nudge(1), "", { "aria-label": `Raise the ${label.toLowerCase()}` }),
  ];
  return Object.assign(textSetting(key, label, { input, beside }), { input });
}

function calibration() {
  const status = h(".stack", { role: "status" });
  const start = button("Calibrate", () => attempt("Cannot calibrate", calibrate), "grow", {
    title: "Measure the centre, the roll, the arc and the direction, and keep them in a geometry file",
  });
  let started;

  async function calibrate() {
    const { scans, side } = state;
    const { path } = await ask("name", { scan: scans[0], suffix: "calibrated", ending: ".yaml" });
    started = {
      scans,
      side,
      number: (await startJob({ kind: "calibrate", scans, settings: settings(), output: path })).number,
    };
  }

  on("scans", () => fill(status));
  on("jobs", () => {
    const job = state.jobs.find(({ number }) => number === started?.number);
    start.disabled = ["waiting", "running"].includes(job?.state);
    if (!job || started.scans !== state.scans) return;
    if (start.disabled) return fill(status, h("p.dim", job.progress ? progressText(job.progress) : "Calibrating…"));
    const said = job.messages.filter(({ level }) => level !== "info").map(({ level, text }) => note(level, text));
    fill(
      status,
      job.state === "done" && note("good", ["Calibrated. ", h("a", { href: "#jobs" }, "See what was measured.")]),
      said,
    );
    if (job.state === "done") {
      update("settings", { side: state.comparing ? started.side : state.side });
      // The file now states all of these, and they would outrank it.
      changeSettings({ ...unset(["set", "center", "transpose", "beam_hardening"]), geometry: job.output });
    }
    started = undefined;
  });
  const find = button(
    "Find the axis",
    () => changeSettings({ center: "auto", "set.detector.roll": undefined }),
    "grow",
  );
  return [h(".row", find, start), status];
}

function methodSection() {
  async function onchange() {
    const model = select.value === "model" ? await pick("Model", { kinds: ["model"] }) : undefined;
    if (select.value === "model" && !model) return update("settings");
    chooseMethod({
      model,
      denoise: select.value === "denoise" || undefined,
      method: ["tv", "nesterov"].includes(select.value) ? select.value : undefined,
    });
  }
  const select = h(
    "select",
    { onchange },
    Object.entries(METHODS).map(([value, label]) => h("option", { value }, label)),
  );
  const parts = [
    [
      ["fbp"],
      choiceSetting(
        "filter",
        "Filter",
        FILTERS.map((name) => [name.toLowerCase(), name]),
      ),
    ],
    [["fbp"], textSetting("cutoff", "Cut-off", { placeholder: "1" })],
    [["model"], textSetting("model", "Model", { picks: { kinds: ["model"] } })],
    [["denoise", "tv", "model"], textSetting("strength", "Strength", { placeholder: "default" })],
    [["tv", "nesterov"], textSetting("iterations", "Iterations", { placeholder: "auto" })],
    [["nesterov"], switchSetting("nonnegative", "No negative voxels")],
  ];
  following(() => {
    select.value = methodOf(settings());
    for (const [methods, part] of parts) part.hidden = !methods.includes(select.value);
  });
  const backends = [
    [undefined, "exact"],
    ["fast", "fast, approximate"],
  ];
  return section(
    "Method",
    field("Method", select),
    parts.map(([, part]) => part),
    choiceSetting("backend", "Backend", backends),
  );
}

async function load() {
  const path = await pick("Load settings from a file or a volume", { kinds: ["yaml", "volume"] });
  if (path) replaceSettings(await ask("settings/read", { path }));
}

async function save() {
  const output = await pick("Save the settings", { kinds: ["yaml"], name: "settings.yaml" });
  if (output)
    return askToWrite("settings/write", {
      output: /\.ya?ml$/i.test(output) ? output : `${output}.yaml`,
      settings: settings(),
    });
}

/** Build it last, since its last section holds whatever has no control elsewhere. */
export function settingsPanel(latest) {
  const [center, roll] = [
    nudged("center", "Centre", 0.5, latest),
    nudged("set.detector.roll", "Roll", 0.1, latest),
  ];
  const rings = switchSetting("rings", "Remove rings");
  const hardening = textSetting("beam_hardening", "Hardening", {
    placeholder: "as stated",
    beside: button("Measure", () => changeSettings({ beam_hardening: "auto" })),
  });
  const saved = h("p.dim.path", { role: "status" });
  following(() => fill(saved));
  const panel = h(
    "aside.side",
    h(
      ".scroll",
      section("Axis of rotation", center, roll, calibration()),
      section("Corrections", hardening, rings, switchSetting("metal", "Reduce metal artefacts")),
      methodSection(),
      folded("All other options", remainingSettings("method")),
    ),
    h(
      ".foot.stack",
      saved,
      h(
        ".row",
        button("Load settings…", () => attempt("Cannot load the settings", load), "grow"),
        button(
          "Save settings…",
          async () => {
            const answer = await attempt("Cannot save the settings", save);
            if (answer) fill(saved, `Saved as ${baseName(answer.path)}.`);
          },
          "grow",
        ),
      ),
    ),
  );
  panel.showUsed = () => {
    center.input.placeholder = latest()?.center ?? "";
    roll.input.placeholder = latest()?.roll ?? "";
  };
  return panel;
}
