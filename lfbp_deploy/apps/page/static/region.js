// The region to reconstruct, which is `--box`: a range of voxels along z, y and x.

import { button, fill, h, section } from "./dom.js";
import { following, textSetting } from "./fields.js";
import { changeSettings, setting } from "./settings.js";
import { sides } from "./text.js";

const othersOf = (axis) => [0, 1, 2].filter((at) => at !== "zyx".indexOf(axis));

function rangesIn(shape) {
  const parts = String(setting("box") ?? "").split(",");
  return shape.map((side, axis) => {
    const [first, stop] = (parts[axis]?.trim() || ":").split(":");
    return [Number(first || 0), stop === undefined ? Number(first) + 1 : Number(stop || side)];
  });
}

/** The region's outline in a plane. It is grey where the plane misses the region. */
export function regionMark({ shape, index }, axis) {
  const ranges = rangesIn(shape);
  const [first, stop] = ranges["zyx".indexOf(axis)];
  const [from, to] = [0, 1].map((end) => othersOf(axis).map((at) => ranges[at][end]));
  return (
    setting("box") && { kind: "box", from, to, colour: first <= index && index < stop ? "#f2b84b" : "#9aa6b4" }
  );
}

/** A box in one plane sets two of the ranges, and leaves the third. */
export function drawRegion({ shape }, axis, { from, to }) {
  const ranges = rangesIn(shape);
  othersOf(axis).forEach((at, place) => {
    ranges[at] = [from[place], to[place]];
  });
  changeSettings({
    box: ranges.map(([first, stop], at) => (stop - first === shape[at] ? ":" : `${first}:${stop}`)).join(","),
  });
}

/** `latest()` gives the facts of the latest preview. */
export function regionPanel(latest, drawButton) {
  const size = h("span.dim");
  const whole = button("Whole volume", () => changeSettings({ box: null }), "grow");
  const panel = section("Region", textSetting("box", { placeholder: "all" }), h(".row", drawButton, whole), size);
  panel.refresh = () => {
    const shape = latest() && rangesIn(latest().shape).map(([first, stop]) => stop - first);
    const bytes = shape?.reduce((a, b) => a * b, setting("dtype") === "uint16" ? 2 : 4);
    const isValid = shape?.every((side) => side > 0);
    fill(
      size,
      isValid &&
        `${sides(shape)} voxels, ${bytes < 1e9 ? `${Math.ceil(bytes / 1e6)} MB` : `${(bytes / 1e9).toFixed(1)} GB`}`,
    );
    whole.disabled = !setting("box");
  };
  following(panel.refresh);
  return panel;
}
