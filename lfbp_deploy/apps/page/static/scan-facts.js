// What `lfbp inspect` found, and where each value came from.

import { facts, folded, h, note, section } from "./dom.js";
import { settingsTable, withControls } from "./fields.js";
import { length, number, sides } from "./text.js";

const MEASURED = {
  "detector.center": "Centre",
  "detector.roll": "Roll, °",
  "detector.slant": "Slant, °",
  "detector.lean": "Lean, °",
  tilt: "Tilt, °",
  arc: "Arc, °",
  direction: "Direction",
};
const VERDICTS = {
  confirmed: "The views confirm the geometry.",
  "not contradicted": "The views do not contradict the geometry, but show too little to confirm it.",
  "not checked": "The geometry is taken as it is stated.",
};

export const warningNotes = ({ warnings = [], warning_codes: codes = [] } = {}) =>
  warnings.map((text, index) =>
    note("warning", [withControls(text), codes[index] && h("span.dim", ` [${codes[index]}]`)]),
  );

export const refusalNote = ({ refusal }) =>
  refusal && note("error", ["A run would be refused. ", withControls(refusal)]);

export const sentences = (texts) =>
  h(
    "ul.stack",
    texts.map((text) => h("li", withControls(text))),
  );

export function geometryKeys({ geometry, origins = {} }, unit) {
  const originOf = (key) => (origins[key] ?? origins[key.split(".")[0]] ?? "default").replace("flag", "typed");
  return folded(
    "Geometry and its origins",
    settingsTable(geometry, (key) => h("span.dim", ` (${originOf(key)})`), unit ?? ""),
  );
}

/** What the check of the geometry measured, beside what was stated. */
export function measuredFacts({ verdict, changes, refusal }) {
  const cells = (kind, texts) =>
    h(
      "tr",
      texts.map((text) => h(kind, text)),
    );
  const rows = changes.map(({ parameter, stated, measured }) =>
    cells("td", [MEASURED[parameter] ?? parameter, number(stated, 5), number(measured, 5)]),
  );
  if (refusal) return refusalNote({ refusal });
  return [
    rows.length > 0 && [
      h("table", h("thead", cells("th", ["", "Stated", "Measured"])), h("tbody", rows)),
      h("p.dim", "The measured values are used, unless you type others."),
    ],
    h("p.dim", VERDICTS[verdict]),
  ];
}

/** `measured` is what the check of the geometry has to show so far. */
export function scanFacts(found, measured) {
  const { geometry, warnings = [], assumptions = [], shape } = found;
  const missing = !geometry && !found.problem && "The scan does not state its geometry. Give it on the left.";
  const assumed = assumptions.filter((text) => !warnings.includes(text) && geometry);
  const alerts = [
    found.problem && note("error", withControls(found.problem)),
    missing && note("warning", missing),
    ...warningNotes(found),
  ];
  const understood = [
    ["Read as", found.reader ?? found.type],
    ["Views", shape?.[0]],
    ["Detector", shape && `${sides(shape.slice(1))} pixels${found.dtype ? `, ${found.dtype}` : ""}`],
    ["Values", found.input],
    ["Flat, dark", "flat" in found && [found.flat, found.dark].map((has) => (has ? "yes" : "no")).join(", ")],
    ["Geometry", geometry && `${geometry.kind}, over ${number(found.angular_coverage)}°`],
    ["Magnification", geometry && number(found.magnification)],
    ["Volume", geometry && `${sides(geometry.volume.shape)} voxels`],
    ["Voxel size", found.length_unit && length([geometry.volume.voxel_size].flat().at(-1), found.length_unit)],
  ];
  return [
    alerts.some(Boolean) && section("Warnings", alerts),
    section("Understood", facts(understood)),
    geometry && !found.problem && section("Measured", measured),
    assumed.length > 0 && section("Assumed", sentences(assumed)),
    geometry && geometryKeys(found, found.length_unit),
  ];
}
