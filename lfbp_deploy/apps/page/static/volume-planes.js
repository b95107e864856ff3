// Three planes through one point of a volume. Each fetches only what it shows, so the volume may be of any size.

import { Camera } from "./camera.js";
import { fill, h, indexControl } from "./dom.js";
import { askImage, oneAtATime } from "./server.js";
import { on, state, update } from "./state.js";
import { planeOf, Viewer } from "./viewer.js";

const SETTLING = 200; // milliseconds without a zoom or a pan, before finer detail is fetched

/** `marks(axis, index)` lists what to draw in a plane. `ondraw` gets `{axis, levels, plane, mark}`. */
export function volumePlanes(grey, { marks, ondraw, onreplaced }) {
  let volume = null;
  let point = [];

  const panes = [..."zyx"].map((axis, across) => {
    const others = [0, 1, 2].filter((at) => at !== across);
    const camera = new Camera();
    const slider = indexControl(`Plane ${axis}`, (index) => moveTo(point.with(across, index)));
    const viewer = new Viewer(`Plane across ${axis}`, {
      grey,
      camera,
      toolbar: h(".toolbar.row", h("b", axis), slider),
      marks: () => [
        { kind: "cross", from: others.map((at) => point[at] + 0.5), colour: "#f2b84b" },
        ...marks(axis, point[across]),
      ],
      level: () => point[across],
      onstep: slider.step,
      onpoint: (voxel) => moveTo(point.with(others[0], voxel[0]).with(others[1], voxel[1])),
      ondraw: (mark, begun) => ondraw({ axis, levels: [begun, point[across]], plane: viewer.plane, mark }),
    });
    let whole = null;

    const load = oneAtATime(async (isStale) => {
      const [opened, index] = [volume, point[across]];
      if (!opened || viewer.element.hidden) return;
      const plane = planeOf(opened, axis);
      const fetchRegion = (region) =>
        askImage("plane", { path: opened.path, stamp: opened.stamp, axis, index, region });
      const show = (...images) => {
        if (opened !== volume) return;
        viewer.show(plane, ...images);
        const { step } = images.at(-1);
        fill(viewer.caption, step > 1 && `1 voxel in ${step} is shown. Zoom in for all.`);
      };
      const notice = setTimeout(() => fill(viewer.caption, "Reading…"), 400);
      viewer.element.ariaBusy = "true";
      try {
        if (whole?.opened !== opened || whole.index !== index) {
          whole = { opened, index, image: await fetchRegion([0, 0, ...plane.shape]) };
          show(whole.image);
          if (opened === volume) showGreys();
        }
        const needsDetail = whole.image.step > 1 && camera.zoom > 1 && !isStale() && opened === volume;
        show(whole.image, ...(needsDetail ? [await fetchRegion(viewer.visible)] : []));
      } catch (error) {
        if (opened === volume) viewer.fail(error.message);
        if (opened === volume && error.isGone) onreplaced();
      } finally {
        clearTimeout(notice);
        viewer.element.ariaBusy = "false";
      }
    });
    let settling;
    camera.addEventListener("change", () => {
      clearTimeout(settling);
      settling = setTimeout(load, SETTLING);
    });
    return { viewer, slider, load };
  });
  const element = h(
    ".panes.planes",
    panes.map(({ viewer }) => viewer.element),
  );
  let greysAreSet = false;

  // The window is set once, so that a change of grey from slice to slice can be seen.
  function showGreys() {
    const images = panes.map(({ viewer }) => viewer.images[0]);
    if (!greysAreSet) grey.follow(images, "auto");
    greysAreSet ||= panes.every(({ viewer }) => viewer.images[0] || viewer.element.hidden);
    grey.images = images.filter(Boolean);
    grey.set(grey.low, grey.high, grey.mode);
  }

  function moveTo(next) {
    point = next;
    update("viewing", { viewing: { ...state.viewing, point } });
    panes.forEach(({ viewer, slider, load }, axis) => {
      slider.show(point[axis], volume.shape[axis]);
      viewer.draw();
      load();
    });
  }

  function draw() {
    for (const { viewer } of panes) viewer.draw();
  }

  on("viewing", draw);
  return {
    element,
    moveTo,
    draw,
    open(opened) {
      [volume, greysAreSet] = [opened, false];
      const { path, stamp } = opened;
      if (state.viewing.path !== path || state.viewing.stamp !== stamp) state.viewing = { path, stamp };
      const isFlat = opened.shape[0] === 1;
      element.classList.toggle("planes", !isFlat);
      panes.forEach(({ viewer }, axis) => {
        viewer.element.hidden = isFlat && axis > 0;
        viewer.show(null);
        viewer.camera.fit();
      });
      moveTo(state.viewing.point ?? opened.shape.map((side) => Math.floor(side / 2)));
    },
    setTool(tool) {
      for (const { viewer } of panes) viewer.tool = tool;
    },
  };
}
