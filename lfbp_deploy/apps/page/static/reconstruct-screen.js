// Preview a slice, adjust its settings, choose a region, and run.

import { showCommand } from "./command.js";
import { action } from "./dialogs.js";
import { button, empty, field, fill, folded, h, section } from "./dom.js";
import { choiceSetting, following } from "./fields.js";
import { endingOf, formatOf, formatOptions, withFormat } from "./formats.js";
import { GreyWindow, greyPanel } from "./grey.js";
import { startAndShow } from "./jobs.js";
import { outputField } from "./output.js";
import { previewPanes } from "./preview-panes.js";
import { regionPanel } from "./region.js";
import { refusalNote, sentences, warningNotes } from "./scan-facts.js";
import { settings } from "./settings.js";
import { settingsPanel } from "./settings-panel.js";
import { on, state } from "./state.js";

export const noScan = () =>
  empty(
    "No scan is open",
    "Open a scan first. It then shows here.",
    button("Open a scan", () => location.assign("#scan"), "primary"),
  );

export function reconstructScreen() {
  const screen = h(".screen", { hidden: true });
  const grey = new GreyWindow();
  const [warnings, assumed] = [section("Warnings"), h("")];
  const panes = previewPanes(grey, showFindings);
  const region = regionPanel(panes.latest, panes.draw);
  const output = outputField("Volume", "volume", () => endingOf(state.others.format));
  const useFormat = (chosen) => chosen && output.path() && output.set(withFormat(output.path(), chosen));
  const format = h("select", { onchange: () => useFormat(format.value) }, formatOptions());
  const types = [
    [undefined, "32-bit float"],
    ["uint16", "16-bit integer"],
  ];
  const [type, fixedType] = [choiceSetting("dtype", types), h("p.dim", "This format holds 16-bit integers.")];
  const writing = section("Output", output.field, field("Format", format), type, fixedType);
  const order = () => ({
    kind: "reconstruct",
    scans: state.scans,
    settings: settings(),
    output: output.path(),
  });
  const run = action("Reconstruct", "Cannot reconstruct", () => startAndShow(order()), "primary");
  const adjusting = settingsPanel(panes.latest);
  const results = h(
    "aside.side",
    h(".scroll", warnings, greyPanel(grey), region, writing, folded("Assumed", assumed)),
    h(".foot.stack", run),
  );
  const [none, opened] = [noScan(), [adjusting, panes.element, results]];

  function showFindings() {
    const found = panes.latest();
    const notes = found ? [refusalNote(found), ...warningNotes(found)].filter(Boolean) : [];
    fill(warnings, h("h2", "Warnings"), notes).hidden = !notes.length;
    fill(assumed, found?.assumptions.length ? sentences(found.assumptions) : h("p.dim", "Nothing."));
    region.refresh();
    adjusting.showUsed();
  }

  function refresh() {
    const isOpen = state.scans.length > 0;
    none.hidden = isOpen;
    for (const part of opened) part.hidden = !isOpen;
    if (output.path()) format.value = formatOf(output.path());
    type.hidden = format.value === "dcm";
    fixedType.hidden = !type.hidden;
    fill(run, state.comparing ? `Reconstruct with ${state.side}` : "Reconstruct");
    showCommand(screen, isOpen && order());
    showFindings();
    if (isOpen && !screen.hidden) panes.refresh();
  }

  following(refresh);
  on("outputs", refresh);
  on("loaded", () => useFormat(state.others.format));
  screen.onshow = refresh;
  return fill(screen, none, opened);
}
