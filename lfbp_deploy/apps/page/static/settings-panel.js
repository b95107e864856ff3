// The settings that change a slice: the axis, the corrections and the method.

import { pick } from "./browser.js";
import { action, askToWrite } from "./dialogs.js";
import { button, field, fill, folded, h, note, section } from "./dom.js";
import {
  choiceSetting,
  following,
  remainingSettings,
  settingsTable,
  switchSetting,
  textSetting,
} from "./fields.js";
import { formatOf } from "./formats.js";
import { startJob } from "./jobs.js";
import { ask } from "./server.js";
import { changeSettings, chooseMethod, methodOf, replaceSettings, setting, settings, unset } from "./settings.js";
import { lfbp, on, state, update } from "./state.js";
import { baseName, progressText } from "./text.js";

const METHODS = {
  fbp: "FBP or FDK",
  denoise: "FBP, denoised",
  tv: "Total variation",
  nesterov: "Least squares",
  model: "Trained model",
};
const FILTERS = ["Ram-Lak", "Shepp-Logan", "Cosine", "Hamming", "Hann"];

/** A few words on the method and the corrections of these settings. */
export function methodText(chosen) {
  const filter = FILTERS.find((name) => name.toLowerCase() === chosen.filter) ?? FILTERS[0];
  const name =
    { fbp: `FBP, ${filter}`, model: `Model ${baseName(chosen.model ?? "")}` }[methodOf(chosen)] ??
    METHODS[methodOf(chosen)];
  const numbers = [chosen.cutoff && `cut-off ${chosen.cutoff}`, chosen.strength && `strength ${chosen.strength}`];
  const corrections = [
    chosen.beam_hardening && "hardening",
    chosen.rings && "rings",
    chosen.metal && "metal",
    chosen.bin > 1 && `bin ${chosen.bin}`,
  ];
  return [name, ...numbers, ...corrections].filter(Boolean).join(", ");
}

/** A number that its buttons and the arrow keys nudge. `latest()` gives the one that the preview used. */
function nudged(key, step, latest) {
  // `auto` has measured both, and a number for one must not lose the other.
  const measured = () =>
    setting("center") === "auto" && latest()?.center != null
      ? { center: latest().center, "set.detector.roll": setting("set.detector.roll") ?? latest().roll }
      : {};
  const nudge = (steps) =>
    changeSettings(() => {
      const from =
        typeof setting(key) === "number" ? setting(key) : latest()?.[key === "center" ? "center" : "roll"];
      return from == null ? {} : { ...measured(), [key]: Number((from + steps * step).toFixed(4)) };
    });
  const name = lfbp.controls[key].label.toLowerCase();
  const beside = [
    button("−", () => nudge(-1), "", { "aria-label": `Lower the ${name}` }),
    button("+", () => nudge(1), "", { "aria-label": `Raise the ${name}` }),
  ];
  const also = () =>
    Object.fromEntries(Object.entries(control.input.value ? measured() : {}).filter(([each]) => each !== key));
  const control = textSetting(key, { beside, also, placeholder: "" });
  control.input.addEventListener("keydown", (event) => {
    const steps = { ArrowUp: 1, ArrowDown: -1 }[event.key];
    if (!steps) return;
    event.preventDefault();
    nudge(event.shiftKey ? 10 * steps : steps);
  });
  return control;
}

function calibration() {
  const status = h(".stack", { role: "status" });
  const start = action("Calibrate", "Cannot calibrate", calibrate, "grow");
  start.title = "Measure the centre, the roll, the arc and the direction, and keep them in a geometry file";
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
      // The file now states all of these, and they would outrank it.
      const stated = Object.keys(lfbp.controls).filter((key) => key.startsWith("set"));
      changeSettings(
        { ...unset([...stated, "center", "transpose", "beam_hardening"]), geometry: job.output },
        started.side,
      );
    }
    started = undefined;
  });
  const find = button("Find the axis", () => changeSettings({ "set.detector.roll": null, center: "auto" }), "grow");
  return [h(".row", find, start), status];
}

function methodSection() {
  async function onchange() {
    const name = select.value;
    const model =
      name === "model" &&
      (state.shelved[`${state.side} model`]?.model ?? (await pick("Model", { kinds: ["model"] })));
    if (name === "model" && !model) return update("settings");
    chooseMethod(name, model ? { model } : {});
  }
  const select = h(
    "select",
    { onchange },
    Object.entries(METHODS).map(([value, label]) => h("option", { value }, label)),
  );
  const filters = FILTERS.map((name) => [name.toLowerCase(), name]);
  const parts = [
    [["fbp"], choiceSetting("filter", filters)],
    [["fbp"], textSetting("cutoff", { placeholder: "1" })],
    [["model"], textSetting("model", { picks: { kinds: ["model"] } })],
    [["denoise", "tv", "model"], textSetting("strength", { placeholder: "default" })],
    [["tv", "nesterov"], textSetting("iterations", { placeholder: "auto" })],
    [["nesterov"], switchSetting("nonnegative")],
  ];
  following(() => {
    select.value = methodOf(settings());
    for (const [methods, part] of parts) part.hidden = !methods.includes(select.value);
  });
  const backends = [
    [undefined, "automatic"],
    ["fast", "fast, approximate"],
  ];
  return section(
    "Method",
    field("Method", select),
    parts.map(([, part]) => part),
    choiceSetting("backend", backends),
  );
}

async function load() {
  const path = await pick("Load settings from a file or a volume", { kinds: ["yaml", "volume"] });
  const loaded = path && (await ask("settings/read", { path }));
  if (loaded) replaceSettings(loaded.settings, loaded.others);
}

async function save() {
  const output = await pick("Save the settings", { kinds: ["yaml"], name: "settings.yaml" });
  const format = formatOf(state.outputs.volume || ".tif");
  if (output)
    return askToWrite("settings/write", {
      output: /\.ya?ml$/i.test(output) ? output : `${output}.yaml`,
      settings: settings(),
      others: { ...state.others, ...((format !== "tif" || state.others.format) && { format }) },
    });
}

export function settingsPanel(latest) {
  const [center, roll] = [nudged("center", 0.5, latest), nudged("set.detector.roll", 0.1, latest)];
  const hardening = textSetting("beam_hardening", {
    placeholder: "as stated",
    beside: button("Measure", () => changeSettings({ beam_hardening: "auto" })),
  });
  const saved = h("p.dim.path", { role: "status" });
  const others = h("");
  const carried = folded("Kept for the watcher", others);
  following(() => {
    const { format: _, ...rest } = state.others;
    fill(saved);
    fill(others, settingsTable(rest));
    carried.hidden = !Object.keys(rest).length;
  });
  const saveAndSay = async () => {
    const answer = await save();
    if (answer) fill(saved, `Saved as ${baseName(answer.path)}.`);
  };
  const panel = h(
    "aside.side",
    h(
      ".scroll",
      section("Axis of rotation", center, roll, calibration()),
      section("Corrections", hardening, switchSetting("rings"), switchSetting("metal")),
      methodSection(),
      folded("All other options", remainingSettings()),
      carried,
    ),
    h(
      ".foot.stack",
      saved,
      h(
        ".row",
        action("Load settings…", "Cannot load the settings", load, "grow"),
        action("Save settings…", "Cannot save the settings", saveAndSay, "grow"),
      ),
    ),
  );
  panel.showUsed = () => {
    center.input.placeholder = latest()?.center ?? "";
    roll.input.placeholder = latest()?.roll ?? "";
  };
  return panel;
}
