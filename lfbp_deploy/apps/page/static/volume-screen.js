// Look through a volume, measure in it, and see how it was made.

import { analysisPanel } from "./analysis.js";
import { pick } from "./browser.js";
import { showCommand } from "./command.js";
import { action } from "./dialogs.js";
import { button, empty, facts, fill, folded, h, note, section } from "./dom.js";
import { settingsTable } from "./fields.js";
import { GreyWindow, greyPanel } from "./grey.js";
import { measure, measuredMarks, measurePanel } from "./measurements.js";
import { geometryKeys, measuredFacts, sentences, warningNotes } from "./scan-facts.js";
import { ask, oneAtATime } from "./server.js";
import { openScans } from "./settings.js";
import { on, openVolume, short, state } from "./state.js";
import { baseName, length, sides } from "./text.js";
import { volumePlanes } from "./volume-planes.js";

async function choose() {
  const start = state.volume ? `${state.volume}/..` : undefined;
  const path = await pick("Open a volume", { kinds: ["volume", ".npy"], start }); // with no sidecar, that looks like a scan
  if (path) openVolume(path);
}

async function reuse({ path }) {
  const { scans, ...given } = await ask("settings/of-volume", { path });
  openScans(scans, given);
  location.assign("#reconstruct");
}

function provenanceOf(volume) {
  const { provenance } = volume;
  if (!provenance.lfbp)
    return section(
      "Provenance",
      note("warning", "Its provenance is missing, so its values are plain grey values, and not attenuation."),
    );
  const { settings, window, trust, notes = [], warnings = [] } = provenance;
  const brief = (print) => print && h("code", { title: print }, print.slice(0, 16));
  const rows = [
    ["Made", `${new Date(provenance.created).toLocaleString()}, by lfbp ${provenance.lfbp}`],
    ["Scan", short(provenance.scan ?? "")],
    ["Its fingerprint", brief(provenance.scan_fingerprint)],
    ["Method", [provenance.method, provenance.filter, provenance.model].filter(Boolean).join(", ")],
    ["Model's print", brief(provenance.model_fingerprint)],
    ["Grey values", window ? `0 to 65535 is ${window.join(" to ")}` : "attenuation, as floats"],
    ["Fits the scan", trust && (trust.explains_scan ? "yes" : "NO")],
  ];
  const assumed = notes.filter((text) => !warnings.includes(text));
  return [
    section(
      "Provenance",
      facts(rows),
      settings && action("Use its settings on its scan", "Cannot use its settings", () => reuse(volume)),
    ),
    settings && folded("Settings", settingsTable(settings)),
    provenance.geometry_check && folded("Measured", provenance.geometry_check.map(measuredFacts)),
    assumed.length > 0 && folded("Assumed", sentences(assumed)),
    provenance.geometry && geometryKeys(provenance, provenance.geometry_unit ?? volume.unit),
  ];
}

export function volumeScreen() {
  const grey = new GreyWindow();
  const [heading, record, none] = [h(""), h(""), h(".middle")];
  let volume;
  const planes = volumePlanes(grey, {
    marks: (axis, index) => [...analysis.marks(axis, index), ...measuredMarks(axis, index)],
    ondraw: (drawn) => measure(volume, drawn),
    onreplaced: () => load(),
  });
  const analysis = analysisPanel(planes);
  const side = h(
    "aside.side",
    h(".scroll", heading, greyPanel(grey), measurePanel(planes), analysis.element, record),
    h(".foot.stack", button("Open another volume…", choose)),
  );
  const opened = [h(".middle", planes.element), side];
  const screen = h(".screen", { hidden: true }, none, opened);
  const command = () => showCommand(screen, volume && { kind: "inspect", scans: [volume.path], settings: {} });

  function showInstead(content) {
    fill(none, content).hidden = !content;
    for (const part of opened) part.hidden = Boolean(content);
  }

  /** It is asked again whenever the file may have been replaced. */
  const load = oneAtATime(async () => {
    const path = state.volume;
    const open = button("Open a volume…", choose, "primary");
    if (volume?.path !== path) volume = undefined;
    if (!path)
      return showInstead(
        empty("No volume is open", "Open any volume that lfbp wrote. It may be larger than memory.", open),
      );
    if (!volume) showInstead(empty("Opening…", short(path)));
    const found = await ask("volume", { path }).catch((error) => ({ error }));
    if (path !== state.volume || (volume && volume.stamp === found.stamp)) return;
    volume = undefined;
    if (found.error)
      return showInstead(h(".empty", h("h1", "Cannot open the volume"), note("error", found.error.message), open));
    volume = { ...found, path };
    const { shape, voxel_size: size, unit, provenance } = volume;
    const voxel = new Set(size).size > 1 ? sides(size.map((each) => length(each, unit))) : length(size[0], unit);
    const warnings = warningNotes(provenance);
    fill(
      heading,
      section("", h("h1", baseName(path)), h("p.dim", `${sides(shape)} voxels of ${voxel}`)),
      warnings.length > 0 && section("Warnings", warnings),
    );
    fill(record, provenanceOf(volume));
    showInstead(null);
    planes.open(volume);
    analysis.open(volume);
    command();
  });

  let done;
  on("volume", load);
  on("jobs", () => {
    const now = state.jobs.map(({ stamp }) => stamp).join();
    if (done !== now && !screen.hidden) load();
    done = now;
  });
  addEventListener("focus", () => screen.hidden || load());
  screen.onshow = () => {
    command();
    load();
  };
  return screen;
}
