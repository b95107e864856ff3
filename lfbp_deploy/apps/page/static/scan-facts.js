// What `lfbp inspect` found, and where each value came from.

import { facts, folded, h, note, section } from "./dom.js";
import { withControls } from "./fields.js";
import { number, sides, written } from "./text.js";

export const warningNotes = ({ warnings = [], warning_codes: codes = [] } = {}) =>
  warnings.map((text, index) =>
    note("warning", [withControls(text), codes[index] && h("span.dim", ` [${codes[index]}]`)]),
  );

export const sentences = (texts) =>
  h(
    "ul.stack",
    texts.map((text) => h("li", text)),
  );

function flattened(keys, prefix = "") {
  return Object.entries(keys).flatMap(([key, value]) =>
    ["detector", "volume"].includes(key) ? flattened(value, `${key}.`) : [[prefix + key, value]],
  );
}

export function geometryKeys({ geometry, origins = {} }) {
  const rows = flattened(geometry).map(([key, value]) => [
    key,
    [written(value), h("span.dim", ` (${origins[key] ?? "default"})`)],
  ]);
  return folded("Geometry keys and their origins", facts(rows));
}

export function scanFacts(found) {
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
    [
      "Volume",
      geometry && `${sides(geometry.volume.shape)} voxels of ${number([geometry.volume.voxel_size].flat().at(-1))}`,
    ],
  ];
  return [
    alerts.some(Boolean) && section("Warnings", alerts),
    section("Understood", facts(understood)),
    assumed.length > 0 && section("Assumed", sentences(assumed)),
    geometry && geometryKeys(found),
  ];
}
