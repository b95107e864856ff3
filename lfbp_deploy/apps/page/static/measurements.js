// The distances and the regions that the operator has drawn in a volume. Each keeps the figures of its own slice.

import { attempt } from "./dialogs.js";
import { button, facts, fill, h, section, switcher } from "./dom.js";
import { ask } from "./server.js";
import { on, state, update } from "./state.js";
import { length, number, sides } from "./text.js";

const HINTS = {
  point: "Click a place to move the other planes there.",
  line: "Drag from one point to another.",
  box: "Drag a rectangle.",
};

const kept = () => state.viewing.measurements ?? [];
const keep = (measurements) => update("viewing", { viewing: { ...state.viewing, measurements } });
const isIn = ({ axis, levels }, shownAxis, index) =>
  axis === shownAxis && Math.min(...levels) <= index && index <= Math.max(...levels);

async function figuresOf({ path, stamp, unit, voxel_size: size }, { axis, levels, plane, mark }) {
  const { kind, from, to } = mark;
  const lengths = to.map((end, at) => Math.abs(end - from[at]) * plane.size[at]);
  const depth = (levels[1] - levels[0]) * size["zyx".indexOf(axis)];
  if (kind === "line") return [["Distance", length(Math.hypot(...lengths, depth), unit)]];
  const found = await ask("statistics", { path, stamp, axis, index: levels[0], region: [...from, ...to] });
  return [
    ["Mean", `${number(found.mean)} ${plane.valueUnit}`],
    ["Deviation", `${number(found.deviation)} ${plane.valueUnit}`],
    ["Range", `${number(found.low)} to ${number(found.high)}`],
    ["Size", sides(lengths.map((each) => length(each, unit)))],
    ["Voxels", found.count],
  ];
}

/** `drawn.levels` are the slices in which the mark was begun and ended. A region lies in the second. */
export function measure(volume, drawn) {
  const { axis, mark } = drawn;
  const levels = mark.kind === "line" ? drawn.levels : [drawn.levels[1], drawn.levels[1]];
  return attempt("Cannot measure that", async () => {
    const figures = await figuresOf(volume, { ...drawn, levels });
    const count = Math.max(0, ...kept().map((each) => each.count)) + 1;
    if (state.viewing.stamp === volume.stamp) keep([...kept(), { count, axis, levels, mark, figures }]);
  });
}

export const measuredMarks = (axis, index) =>
  kept()
    .filter((each) => isIn(each, axis, index))
    .map(({ count, mark, figures }) => ({
      ...mark,
      label: `${count}: ${mark.kind === "box" ? "mean " : ""}${figures[0][1]}`,
    }));

export function measurePanel(planes) {
  const [hint, list] = [h("p.dim"), h(".stack")];
  const setTool = (tool) => {
    tools.show(tool);
    planes.setTool(tool);
    fill(hint, HINTS[tool]);
  };
  const tools = switcher("Tool", { point: "Point", line: "Distance", box: "Region" }, setTool);

  function entry(measured) {
    const { count, axis, levels, figures } = measured;
    const across = "zyx".indexOf(axis);
    const place = `${count}: in ${axis} ${[...new Set(levels)].join(" to ")}`;
    const go = () => planes.moveTo(state.viewing.point.with(across, levels[0]));
    const remove = () => keep(kept().filter((each) => each !== measured));
    const isShown = isIn(measured, axis, state.viewing.point[across]);
    return h(
      ".measurement.stack",
      h(
        ".row",
        button(isShown ? place : `${place}. Show it`, go, "entry"),
        button("×", remove, "quiet", { "aria-label": `Remove measurement ${count}` }),
      ),
      isShown && facts(figures),
    );
  }

  on("viewing", () => fill(list, kept().map(entry).toReversed()));
  setTool("point");
  return section("Measure", tools, hint, list);
}
