// Browse to a scan, see its projections and its geometry, and supply what it does not state.

import { browser, pick } from "./browser.js";
import { whileBusy } from "./busy.js";
import { showCommand } from "./command.js";
import { button, empty, fill, folded, h, indexControl, note, section } from "./dom.js";
import { choiceSetting, following, textSetting } from "./fields.js";
import { GreyWindow } from "./grey.js";
import { scanFacts } from "./scan-facts.js";
import { ask, askImage, askPicture, oneAtATime } from "./server.js";
import { on, openScans, openVolume, replaceSettings, settings, state } from "./state.js";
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
      textSetting("geometry", "Geometry file", { ...own, picks: { kinds: ["yaml", "scan"] } }),
      choiceSetting("set.kind", "Kind", [[undefined, "as stated"], ...KINDS.map((kind) => [kind, kind])]),
      textSetting("set.source_origin", "Source to axis", stated),
      textSetting("set.source_detector", "… to detector", stated),
      textSetting("set.detector.pixel_size", "Pixel size", stated),
      textSetting("set.angles.stop", "Angle at end", stated),
      choiceSetting(
        "transpose",
        "Axis",
        [undefined, false, true].map((value) => [value, axes[value]]),
      ),
      h("p.dim", "Lengths are in mm. An angle of -360 turns the other way."),
    ),
    folded(
      "Flat and dark fields",
      textSetting("flat", "Flat field", { ...own, picks: IMAGES }),
      textSetting("dark", "Dark field", { ...own, picks: IMAGES }),
      textSetting("air", "Air level", { placeholder: "as stated" }),
    ),
  ];
}

async function stackAnother() {
  const path = await pick("A further scan of the same part", { kinds: ["scan"] });
  if (path) openScans([...state.scans, path], settings());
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
  const [title, findings] = [h("h1"), h(".findings")];
  const reuse = button("Use the last scan's settings", () => replaceSettings(state.previous));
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
  let hasGeometry = false;

  const loadView = oneAtATime(async () => {
    try {
      const request = { ...wanted(), index };
      // Any geometry will do for a look at the views, which helps to find the right one.
      if (!hasGeometry) Object.assign(request.settings, { geometry: undefined, set: { kind: "parallel" } });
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
      viewer.fail(error.message, button("Try again", loadView));
    }
  });

  const loadFacts = oneAtATime(async (isStale) => {
    findings.ariaBusy = "true";
    const found = await ask("scan", wanted()).catch((error) => ({ error }));
    if (isStale()) return;
    fill(findings, found.error ? section("", note("error", found.error.message)) : scanFacts(found));
    findings.ariaBusy = "false";
    hasGeometry = Boolean(found.geometry);
    forms[0].open ||= !hasGeometry && !found.error;
    drawing.hidden = true;
    loadView();
    const picture = found.geometry && (await askPicture("drawing", wanted()).catch(() => null));
    if (!picture || isStale()) return;
    URL.revokeObjectURL(drawing.src);
    Object.assign(drawing, { src: URL.createObjectURL(picture), hidden: false });
  });

  function refresh() {
    const isOpen = state.scans.length > 0;
    none.hidden = isOpen;
    for (const part of [...opened, form]) part.hidden = !isOpen;
    reuse.hidden = !Object.keys(state.previous).length;
    fill(title, state.scans.map(baseName).join(" + "));
    showCommand(screen, isOpen && { kind: "inspect", ...wanted() });
    if (screen.hidden || !isOpen || shown === JSON.stringify(wanted())) return;
    shown = JSON.stringify(wanted());
    index = 0;
    loadFacts();
  }

  on("scans", () => {
    shown = undefined;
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
