// Preview a slice, adjust its settings, choose a region, and run.

import { showCommand } from "./command.js";
import { attempt } from "./dialogs.js";
import { button, empty, field, fill, folded, h, section } from "./dom.js";
import { choiceSetting, following } from "./fields.js";
import { GreyWindow, greyPanel } from "./grey.js";
import { startJob } from "./jobs.js";
import { outputField } from "./output.js";
import { previewPanes } from "./preview-panes.js";
import { regionPanel } from "./region.js";
import { sentences, warningNotes } from "./scan-facts.js";
import { settingsPanel } from "./settings-panel.js";
import { lfbp, settings, state } from "./state.js";

const FORMATS = {
  tiff: "TIFF",
  "ome-tiff": "OME-TIFF",
  hdf5: "HDF5",
  zarr: "OME-Zarr",
  vgi: "VGSTUDIO",
  nrrd: "NRRD",
  mhd: "MetaImage",
  npy: "NumPy",
  slices: "Folder of slices",
};

export const formatOptions = () =>
  Object.entries(lfbp.formats).map(([name, value]) =>
    h("option", { value }, `${FORMATS[name] ?? name}${value && ` (${value})`}`),
  );

export const noScan = () =>
  empty(
    "No scan is open",
    "Open a scan first. It then shows here.",
    button("Open a scan", () => location.assign("#scan"), "primary"),
  );

function endingOf(path) {
  const endings = Object.values(lfbp.formats).filter((ending) => path.toLowerCase().endsWith(ending));
  return endings.reduce((longest, ending) => (ending.length > longest.length ? ending : longest), "");
}

export function reconstructScreen() {
  const screen = h(".screen", { hidden: true });
  const grey = new GreyWindow();
  const [warnings, assumed] = [section("Warnings"), h("")];
  const panes = previewPanes(grey, showFindings);
  const region = regionPanel(panes.latest, panes.draw);
  const format = h("select", formatOptions());
  const output = outputField(
    "Volume",
    "volume",
    () => refresh(),
    () => format.value,
  );
  format.addEventListener("change", () => {
    const path = output.input.value;
    output.show(path.slice(0, path.length - endingOf(path).length) + format.value);
  });
  const types = [
    [undefined, "32-bit float"],
    ["uint16", "16-bit integer"],
  ];
  const writing = section(
    "Output",
    output.field,
    field("Format", format),
    choiceSetting("dtype", "Voxel type", types),
  );
  const order = () => ({
    kind: "reconstruct",
    scans: state.scans,
    settings: settings(),
    output: output.input.value,
  });
  const run = button(
    "Reconstruct",
    async () => {
      if (await attempt("Cannot reconstruct", () => startJob(order()))) location.assign("#jobs");
    },
    "primary",
  );
  const adjusting = settingsPanel(panes.latest);
  const results = h(
    "aside.side",
    h(".scroll", warnings, greyPanel(grey), region, writing, folded("Assumed", assumed)),
    h(".foot.stack", run),
  );
  const [none, opened] = [noScan(), [adjusting, panes.element, results]];

  function showFindings() {
    const found = panes.latest();
    fill(warnings, h("h2", "Warnings"), warningNotes(found ?? undefined)).hidden = !found?.warnings.length;
    fill(assumed, found?.assumptions.length ? sentences(found.assumptions) : h("p.dim", "Nothing."));
    region.refresh();
    adjusting.showUsed();
  }

  function refresh() {
    const isOpen = state.scans.length > 0;
    none.hidden = isOpen;
    for (const part of opened) part.hidden = !isOpen;
    if (output.input.value) format.value = endingOf(output.input.value);
    fill(run, state.comparing ? `Reconstruct with ${state.side}` : "Reconstruct");
    showCommand(screen, isOpen && order());
    showFindings();
    if (isOpen && !screen.hidden) panes.refresh();
  }

  following(refresh);
  screen.onshow = refresh;
  return fill(screen, none, opened);
}
