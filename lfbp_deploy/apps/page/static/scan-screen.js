// Browse to a scan, see its projections and its geometry, and supply what it does not state.

import { browser, pick } from "./browser.js";
import { whileBusy } from "./busy.js";
import { showCommand } from "./command.js";
import { action, tell } from "./dialogs.js";
import { button, empty, fill, folded, h, indexControl, note, section } from "./dom.js";
import { choiceSetting, following, textSetting, withControls } from "./fields.js";
import { GreyWindow } from "./grey.js";
import { measuredFacts, scanFacts } from "./scan-facts.js";
import { ask, askImage, askPicture, oneAtATime } from "./server.js";
import { openScans, replaceSettings, settings } from "./settings.js";
import { lfbp, on, openVolume, state } from "./state.js";
import { baseName } from "./text.js";
import { Viewer } from "./viewer.js";

const KINDS = ["cone", "fan", "parallel", "helical", "laminography"];
const IMAGES = { kinds: ["scan", "file"], folder: true };

function readingForm() {
  const stated = { placeholder: "as stated" };
  const own = { placeholder: "the scan's" };
  const axes = { undefined: "as stated", false: "upright", true: "horizontal" };
  return [
    folded(
      "Geometry, if the scan lacks it",
      textSetting("geometry", { ...own, picks: { kinds: ["yaml", "scan"] } }),
      choiceSetting("set.kind", [[undefined, "as stated"], ...KINDS.map((kind) => [kind, kind])]),
      ["source_origin", "source_detector", "detector.pixel_size", "angles.stop", "tilt"].map((key) =>
        textSetting(`set.${key}`, stated),
      ),
      choiceSetting(
        "transpose",
        [undefined, false, true].map((value) => [value, axes[value]]),
      ),
      textSetting("set", { text: otherKeys }),
      h("p.dim", "An angle of -360 turns the other way."),
    ),
    folded(
      "Flat and dark fields",
      textSetting("flat", { ...own, picks: IMAGES }),
      textSetting("dark", { ...own, picks: IMAGES }),
      textSetting("air", stated),
    ),
  ];
}

/** Those that have no control of their own, as they are typed. */
const otherKeys = (keys) =>
  Object.entries(keys)
    .filter(([key]) => !(`set.${key}` in lfbp.controls))
    .map(([key, value]) => `${key}=${typeof value === "string" ? value : JSON.stringify(value)}`)
    .join("; ");

/** The heights and the region were those of another stack. */
function restack(scans) {
  openScans(scans, { settings: { ...settings(), heights: undefined, box: undefined }, others: state.others });
}

async function stackAnother() {
  const path = await pick("A further scan of the same part", { kinds: ["scan"] });
  if (path && !state.scans.includes(path)) restack([...state.scans, path]);
}

function scanTitle(path) {
  const remove = () => restack(state.scans.filter((each) => each !== path));
  return h(
    ".row",
    h("h1.grow", baseName(path)),
    state.scans.length > 1 && button("×", remove, "quiet", { "aria-label": `Remove ${baseName(path)}` }),
  );
}

async function useLastSettings() {
  const [last] = state.earlier;
  const kept = await ask("settings/carry", { from: last.scans, scans: state.scans, settings: last.settings });
  const names = kept.left_out.map((key) => (key === "set" ? "the typed geometry" : lfbp.controls[key].label));
  replaceSettings(kept.settings, last.others);
  if (names.length)
    await tell(
      "Not all of them apply",
      note("warning", `The last scan had another detector or set-up, so these were left out: ${names.join(", ")}.`),
    );
}

export function scanScreen() {
  const files = browser({
    kinds: ["scan", "volume"],
    onchoose: ({ kind, path }) => (kind === "scan" ? openScans([path]) : openVolume(path)),
    footer: ({ folder }) => folder && button("Open this folder as a scan", () => openScans([folder])),
  });
  const grey = new GreyWindow();
  let index = 0;
  const views = indexControl("View", (chosen) => {
    index = chosen;
    loadView();
  });
  const viewer = new Viewer("Projection", { grey, onstep: views.step, toolbar: h(".toolbar.row", "View", views) });
  const drawing = h("img.drawing", { alt: "The sources, the detector and the volume, to scale", hidden: true });
  const [title, findings] = [h(".stack"), h(".findings")];
  const reuse = action("Use the last scan's settings", "Cannot use those settings", useLastSettings);
  const next = button("Preview a slice", () => location.assign("#reconstruct"), "primary");
  const heading = h(".section.stack", title, h(".row.wrap", button("Stack another…", stackAnother), reuse));
  const forms = readingForm();
  const form = h(".reading", forms);
  const opened = [
    h(".middle", h(".panes", viewer.element), drawing),
    h("aside.side", h(".scroll", heading, findings), h(".foot.stack", next)),
  ];
  const none = empty(
    "Open a scan",
    "Choose a scanner's folder or header, or an HDF5, TIFF or NumPy file, from the list on the left.",
  );
  const screen = h(".screen", h("aside.side", files, form), none, opened);
  const wanted = () => ({ scans: state.scans, settings: { ...settings(), box: undefined } });
  let shown;
  let stated; // the scan's facts before the check of its geometry
  let hasGeometry = false;

  const loadView = oneAtATime(async () => {
    try {
      const request = { ...wanted(), index };
      // Any geometry will do for a look at the views, which helps to find the right one.
      if (!hasGeometry)
        Object.assign(request.settings, { geometry: undefined, set: { kind: "parallel" }, trust_geometry: true });
      const image = await whileBusy(viewer, "Reading the scan", askImage("view", request));
      if (request.scans !== state.scans) return;
      const plane = {
        shape: [image.rows, image.columns],
        size: [1, 1],
        unit: "pixel",
        axes: [image.views > 1 ? "row" : "view", "column"],
        valueUnit: "(line integral)",
      };
      viewer.show(plane, image);
      views.show(index, image.views);
      fill(viewer.caption, image.views === 1 && "Sinogram");
      grey.follow([image], "dense");
    } catch (error) {
      viewer.fail(withControls(error.message), button("Try again", tryAgain));
    }
  });

  const loadFacts = oneAtATime(async (isStale) => {
    findings.ariaBusy = "true";
    const found = await ask("scan", wanted()).catch((error) => ({ error }));
    if (isStale()) return;
    stated = found;
    fill(
      findings,
      found.error
        ? section("", note("error", withControls(found.error.message)))
        : scanFacts(found, h("p.dim", "Checking the geometry…")),
    );
    findings.ariaBusy = "false";
    // Lengths that the scan does not state are typed in the chosen unit.
    const unit = found.length_unit === "pixel" ? "mm" : (found.length_unit ?? settings().unit ?? "mm");
    for (const label of form.querySelectorAll("[data-usual=mm]")) fill(label, unit);
    hasGeometry = Boolean(found.geometry);
    forms[0].open ||= !hasGeometry && !found.error;
    drawing.hidden = true;
    loadView();
    if (found.geometry && !found.problem) loadMeasured();
    const picture = found.geometry && (await askPicture("drawing", wanted()).catch(() => null));
    if (!picture || isStale()) return;
    URL.revokeObjectURL(drawing.src);
    Object.assign(drawing, { src: URL.createObjectURL(picture), hidden: false });
  });

  const loadMeasured = oneAtATime(async (isStale) => {
    const asked = stated;
    const found = await ask("measured", wanted()).catch((error) => ({ error }));
    if (isStale() || asked !== stated) return;
    // The check may have settled what was a doubt.
    const measured = found.error ? h("p.dim", found.error.message) : measuredFacts(found);
    fill(findings, scanFacts({ ...stated, ...found }, measured));
  });

  function tryAgain() {
    viewer.show(null);
    fill(findings, section("", h("p.dim", "Reading…")));
    loadFacts();
  }

  function refresh() {
    const isOpen = state.scans.length > 0;
    none.hidden = isOpen;
    for (const part of [...opened, form]) part.hidden = !isOpen;
    reuse.hidden = !state.earlier.length;
    fill(title, state.scans.map(scanTitle));
    showCommand(screen, isOpen && { kind: "inspect", ...wanted() });
    if (screen.hidden || !isOpen || shown === JSON.stringify(wanted())) return;
    shown = JSON.stringify(wanted());
    index = 0;
    loadFacts();
  }

  on("scans", () => {
    shown = stated = undefined;
    viewer.show(null);
    viewer.camera.fit();
    views.show(0, 1);
    drawing.hidden = true;
    fill(findings, section("", h("p.dim", "Reading…")));
    files.show();
  });
  screen.hidden = true;
  following(refresh);
  screen.onshow = () => {
    files.show(files.listing?.folder);
    refresh();
  };
  return screen;
}
