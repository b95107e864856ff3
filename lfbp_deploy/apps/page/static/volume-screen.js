// Look through a volume, measure in it, and see how it was made.

import { pick } from "./browser.js";
import { showCommand } from "./command.js";
import { attempt } from "./dialogs.js";
import { button, empty, facts, fill, folded, h, note, section, switcher } from "./dom.js";
import { GreyWindow, greyPanel } from "./grey.js";
import { geometryKeys, sentences, warningNotes } from "./scan-facts.js";
import { ask } from "./server.js";
import { on, openScans, openVolume, state } from "./state.js";
import { baseName, length, number, sides, written } from "./text.js";
import { volumePlanes } from "./volume-planes.js";

const HINTS = {
  point: "Click a place to move the other planes there.",
  line: "Drag from one point to another.",
  box: "Drag a rectangle.",
};

async function choose() {
  const start = state.volume ? `${state.volume}/..` : undefined;
  const path = await pick("Open a volume", { kinds: ["volume", ".npy"], start }); // with no sidecar, that looks like a scan
  if (path) openVolume(path);
}

async function reuse({ path, provenance }) {
  const settings = await ask("settings/read", { path });
  openScans(
    (provenance.stacked_scans ?? [provenance]).map(({ scan }) => scan),
    settings,
  );
  location.assign("#reconstruct");
}

async function measurement({ path, unit }, { axis, index, plane, mark: { kind, from, to } }) {
  const lengths = to.map((end, at) => Math.abs(end - from[at]) * plane.size[at]);
  if (kind === "line") return facts([["Distance", length(Math.hypot(...lengths), unit)]]);
  const found = await ask("statistics", { path, axis, index, region: [...from, ...to] });
  return facts([
    ["Mean", `${number(found.mean)} ${plane.valueUnit}`],
    ["Deviation", `${number(found.deviation)} ${plane.valueUnit}`],
    ["Range", `${number(found.low)} to ${number(found.high)}`],
    ["Size", sides(lengths.map((each) => length(each, unit)))],
    ["Voxels", found.count],
  ]);
}

function provenanceOf(volume) {
  const { provenance } = volume;
  if (!provenance.lfbp)
    return section(
      "Provenance",
      note("warning", "Its provenance is missing, so its values are plain grey values, and not attenuation."),
    );
  const { settings, window, trust, notes = [], warnings = [] } = provenance;
  const short = (print) => print && h("code", { title: print }, print.slice(0, 16));
  const rows = [
    ["Made", `${new Date(provenance.created).toLocaleString()}, by lfbp ${provenance.lfbp}`],
    ["Scan", provenance.scan],
    ["Its fingerprint", short(provenance.scan_fingerprint)],
    ["Method", [provenance.method, provenance.filter, provenance.model].filter(Boolean).join(", ")],
    ["Model's print", short(provenance.model_fingerprint)],
    ["Grey values", window ? `0 to 65535 is ${window.join(" to ")}` : "attenuation, as floats"],
    ["Fits the scan", trust && (trust.explains_scan ? "yes" : "NO")],
  ];
  const assumed = notes.filter((text) => !warnings.includes(text));
  return [
    section(
      "Provenance",
      facts(rows),
      settings &&
        button("Use its settings on its scan", () => attempt("Cannot use its settings", () => reuse(volume))),
    ),
    settings &&
      folded(
        "Settings",
        h(
          "pre",
          Object.entries(settings)
            .map(([key, value]) => `${key}: ${written(value)}`)
            .join("\n") || "The defaults.",
        ),
      ),
    assumed.length > 0 && folded("Assumed", sentences(assumed)),
    provenance.geometry && geometryKeys(provenance),
  ];
}

export function volumeScreen() {
  const grey = new GreyWindow();
  const [heading, result, record, none] = [h(""), h("", { role: "status" }), h(""), h(".middle")];
  let volume;
  const planes = volumePlanes(grey, async (measured) => {
    fill(result, await measurement(volume, measured).catch((error) => note("error", error.message)));
  });
  const setTool = (tool) => {
    tools.show(tool);
    planes.setTool(tool);
    fill(result, h("p.dim", HINTS[tool]));
  };
  const tools = switcher("Tool", { point: "Point", line: "Distance", box: "Region" }, setTool);
  const side = h(
    "aside.side",
    h(".scroll", heading, greyPanel(grey), section("Measure", tools, result), record),
    h(".foot.stack", button("Open another volume…", choose)),
  );
  const opened = [h(".middle", planes.element), side];
  const screen = h(".screen", { hidden: true }, none, opened);
  const command = () => showCommand(screen, volume && { kind: "inspect", scans: [volume.path], settings: {} });

  function showInstead(content) {
    fill(none, content).hidden = !content;
    for (const part of opened) part.hidden = Boolean(content);
  }

  async function load() {
    const path = state.volume;
    const open = button("Open a volume…", choose, "primary");
    volume = undefined;
    if (!path)
      return showInstead(
        empty("No volume is open", "Open any volume that lfbp wrote. It may be larger than memory.", open),
      );
    showInstead(empty("Opening…", path));
    const found = await ask("volume", { path }).catch((error) => ({ error }));
    if (path !== state.volume) return;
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
    setTool("point");
    planes.open(volume);
    command();
  }

  on("volume", load);
  load();
  screen.onshow = command;
  return screen;
}
