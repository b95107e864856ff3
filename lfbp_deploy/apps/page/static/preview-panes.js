// One slice for each of the two sets of settings, with one zoom and one grey window.

import { stopPreview, whileBusy } from "./busy.js";
import { Camera } from "./camera.js";
import { button, fill, h, indexControl, switcher } from "./dom.js";
import { withControls } from "./fields.js";
import { drawRegion, regionMark } from "./region.js";
import { askImage, oneAtATime } from "./server.js";
import { methodText } from "./settings-panel.js";
import { on, state, update } from "./state.js";
import { planeOf, Viewer } from "./viewer.js";

const SLOW = 700; // milliseconds
const PATIENCE = 1000; // milliseconds, after which an outdated preview is stopped and not awaited
const NOT_FOR_A_SLICE = { dtype: undefined, window: undefined, preview: undefined, box: undefined };

export function previewPanes(grey, onresult) {
  const camera = new Camera();
  let count; // of the slices on show
  let pending = null;
  let stopping;
  let timer;
  const slices = indexControl("Slice", (index) => {
    update("plane", { plane: { ...state.plane, index, count } });
    refresh();
  });
  const axes = switcher("Plane", { z: "z", y: "y", x: "x" }, (axis) => {
    update("plane", { plane: { axis } });
    clear();
    refresh();
  });
  const compare = button("Compare", () => {
    const own = state.sides[state.side];
    const comparing = !state.comparing;
    update("settings", { comparing, side: comparing ? "B" : "A", sides: { A: own, B: structuredClone(own) } });
  });
  const editing = switcher("Settings to edit and run", { A: "Edit A", B: "Edit B" }, (side) =>
    update("settings", { side }),
  );
  const draw = button("Draw", () => setTool(draw.ariaPressed === "true" ? "point" : "box"), "grow");

  const panes = ["A", "B"].map((side) => {
    const pane = { side, image: null, asked: null };
    pane.viewer = new Viewer(`Slice ${side}`, {
      grey,
      camera,
      marks: () => [pane.image && regionMark(pane.image, state.plane.axis)],
      onstep: slices.step,
      ondraw: (mark) => {
        setTool("point");
        drawRegion(pane.image, state.plane.axis, mark);
      },
    });
    return pane;
  });
  const onShow = () => panes.slice(0, state.comparing ? 2 : 1);
  const latest = () => panes.find(({ side }) => side === state.side).image;
  const requestOf = ({ side }) => ({
    scans: state.scans,
    settings: { ...state.sides[side], ...NOT_FOR_A_SLICE },
    ...state.plane,
  });
  const isOutdated = (pane) => pane.asked !== JSON.stringify(requestOf(pane));

  function setTool(tool) {
    for (const { viewer } of panes) viewer.tool = tool;
    draw.ariaPressed = String(tool === "box");
    if (tool === "box") panes[0].viewer.canvas.focus();
  }

  function clear() {
    for (const pane of panes) {
      Object.assign(pane, { image: null, asked: null, isSlow: false }).viewer.show(null);
      fill(pane.viewer.caption);
    }
    camera.fit();
    onresult();
  }

  function showResult(pane, request, image) {
    pane.image = image.error ? null : image;
    if (image.error) {
      const again = () => {
        pane.asked = null;
        refresh();
      };
      pane.viewer.fail(withControls(image.error.message), button("Try again", again));
    } else {
      const centre = image.center !== null && ` · centre ${image.center}`;
      pane.viewer.show(planeOf(image, request.axis), image);
      fill(
        pane.viewer.caption,
        methodText(request.settings),
        centre,
        image.is_draft && " · draft, from some views",
      );
      if (!isOutdated(pane)) {
        count = image.shape["zyx".indexOf(request.axis)];
        slices.show(image.index, count);
      }
    }
    if (!image.is_draft) grey.follow(onShow().map((each) => each.image));
    onresult();
  }

  /** Where a slice is slow to make, a draft shows the change first. */
  async function loadPane(pane, draft = pane.isSlow) {
    const request = requestOf(pane);
    pane.asked = JSON.stringify(request);
    await stopping;
    const since = performance.now();
    pending = { pane, stopAfter: pane.isSlow && !draft ? since : since + PATIENCE };
    const answer = askImage("slice", { ...request, draft });
    const image = await whileBusy(pane.viewer, "Reconstructing", answer).catch((error) => ({ error }));
    // The operator's Stop also holds for what was changed meanwhile.
    if (image.error?.isGone && !pending.isReplaced) pane.asked = JSON.stringify(requestOf(pane));
    pending = null;
    if (request.scans !== state.scans || request.axis !== state.plane.axis || (image.error && isOutdated(pane)))
      return;
    if (!image.error && !image.is_draft) pane.isSlow = performance.now() - since > SLOW;
    showResult(pane, request, image);
    if (image.is_draft && !isOutdated(pane)) await loadPane(pane, false);
  }

  const load = oneAtATime(async () => {
    for (const pane of onShow()) if (isOutdated(pane)) await loadPane(pane);
  });

  function stopIfOutdated() {
    clearTimeout(timer);
    if (!pending || !isOutdated(pending.pane)) return;
    if (performance.now() < pending.stopAfter) timer = setTimeout(stopIfOutdated, 50);
    else [pending.isReplaced, stopping] = [true, stopPreview()];
  }

  function refresh() {
    axes.show(state.plane.axis);
    editing.show(state.side);
    editing.hidden = panes[1].viewer.element.hidden = !state.comparing;
    compare.ariaPressed = String(state.comparing);
    for (const { side, viewer } of panes) {
      viewer.caption.classList.toggle("edited", state.comparing && side === state.side);
      viewer.caption.dataset.side = state.comparing ? `${side}: ` : "";
      viewer.draw();
    }
    stopIfOutdated();
    load();
  }

  on("scans", () => {
    grey.mode = "auto";
    slices.show(0, 1);
    clear();
    stopIfOutdated();
  });
  const toolbar = h(
    ".toolbar.row",
    axes,
    slices,
    button("Fit", () => camera.fit(), "", { "aria-label": "Fit the slice" }),
    editing,
    compare,
  );
  return {
    element: h(
      ".middle",
      toolbar,
      h(
        ".panes",
        panes.map(({ viewer }) => viewer.element),
      ),
    ),
    refresh,
    latest,
    draw,
  };
}
