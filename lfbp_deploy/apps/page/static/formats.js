// The formats of volumes, by their endings. A settings file names one as the watcher does: "tif", or "slices".

import { h } from "./dom.js";
import { lfbp } from "./state.js";

const NAMES = {
  tiff: "TIFF",
  "ome-tiff": "OME-TIFF",
  hdf5: "HDF5",
  zarr: "OME-Zarr",
  vgi: "VGSTUDIO",
  nrrd: "NRRD",
  mhd: "MetaImage",
  diconde: "DICONDE",
  npy: "NumPy",
  slices: "Folder of slices",
};

export const endingOf = (format = "tif") => (format === "slices" ? "" : `.${format.replace(/^\./, "")}`);

export function formatOf(path) {
  const endings = Object.values(lfbp.formats).filter((ending) => path.toLowerCase().endsWith(ending));
  return endings.toSorted((a, b) => b.length - a.length)[0].slice(1) || "slices";
}

export const withFormat = (path, format) =>
  path.slice(0, path.length - endingOf(formatOf(path)).length) + endingOf(format);

export const formatOptions = () =>
  Object.entries(lfbp.formats).map(([name, ending]) =>
    h("option", { value: ending.slice(1) || "slices" }, `${NAMES[name] ?? name}${ending && ` (${ending})`}`),
  );
