// Numbers, lengths and times as the operator reads them.

const MILLIMETRES = { m: 1000, cm: 10, mm: 1, um: 1e-3, nm: 1e-6 };

export const number = (value, digits = 4) =>
  Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "none";

export const length = (value, unit) =>
  unit in MILLIMETRES
    ? `${number(value * MILLIMETRES[unit])} mm`
    : `${number(value)} pixel${value === 1 ? "" : "s"}`;

export const sides = (shape) => shape.join(" × ");

export function duration(seconds) {
  if (seconds < 90) return `${Math.max(1, Math.round(seconds))} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function progressText({ stage, share, seconds_left: left }) {
  return `${stage}: ${Math.floor(100 * share)}%${left == null ? "" : `, ${duration(left)} left`}`;
}

export const baseName = (path) => path.split(/[\\/]/).filter(Boolean).pop() ?? path;

/** A setting's value, on one line. */
export function written(value) {
  if (Array.isArray(value)) return value.map(written).join("; ");
  if (typeof value === "boolean") return value ? "yes" : "no";
  return value?.constructor === Object ? "as loaded with the settings" : String(value);
}

/** Nested keys as pairs of a dotted key and its value. */
export const flattened = (keys, prefix = "") =>
  Object.entries(keys).flatMap(([key, value]) =>
    value?.constructor === Object ? flattened(value, `${prefix}${key}.`) : [[prefix + key, value]],
  );

/** Either kind of decimal mark. */
export const numberIn = (text) => Number(text.trim().replace(",", ".") || Number.NaN);
