// The grey window that some viewers share, and its histogram.

import { button, h, section } from "./dom.js";
import { number, numberIn } from "./text.js";

const BINS = 128;
const MOST_SAMPLES = 2 ** 18;

export class GreyWindow extends EventTarget {
  low = 0;
  high = 1;
  /** Until the operator sets it, it follows the images. */
  mode = "auto";
  images = [];

  set(low, high, mode = "manual") {
    if (low < high) Object.assign(this, { low, high, mode });
    this.dispatchEvent(new Event("change"));
  }

  /** An automatic window suits all `images`. Each one's contrast has its lowest grey, a light material's, and its highest. */
  follow(images = this.images, mode = this.mode) {
    this.images = images.filter(Boolean);
    const ends = (at) => this.images.map(({ contrast }) => contrast[at]);
    if (mode === "manual") this.set(this.low, this.high);
    else this.set(Math.min(...ends(0)), Math.max(...ends(mode === "auto" ? 1 : 2)), mode);
  }
}

function histogramOf(images) {
  const samples = images.flatMap(({ pixels }) => {
    const step = 1 + 2 * Math.floor(pixels.length / MOST_SAMPLES);
    return Array.from({ length: Math.floor(pixels.length / step) }, (_, at) => pixels[at * step]).filter(
      Number.isFinite,
    );
  });
  const low = samples.reduce((a, b) => Math.min(a, b), Infinity);
  const span = samples.reduce((a, b) => Math.max(a, b), -Infinity) - low || 1;
  const counts = new Array(BINS).fill(0);
  for (const value of samples) counts[Math.min(BINS - 1, Math.floor(((value - low) / span) * BINS))] += 1;
  return { images, low, span, counts };
}

export function greyPanel(grey) {
  const canvas = h("canvas.histogram", { width: 4 * BINS, height: 128, role: "img", "aria-label": "Histogram" });
  const onchange = () => grey.set(numberIn(ends[0].value), numberIn(ends[1].value));
  const ends = ["Black", "White"].map((label) =>
    h("input", { type: "text", "aria-label": label, title: label, onchange }),
  );
  const modes = { auto: "Shows a light material beside metal", dense: "Shows the densest material" };
  const presets = Object.entries(modes).map(([mode, title]) =>
    button(mode === "auto" ? "Auto" : "Dense", () => grey.follow(grey.images, mode), "", { title, value: mode }),
  );
  let histogram = histogramOf([]);
  let start;

  grey.addEventListener("change", () => {
    if (histogram.images !== grey.images) histogram = histogramOf(grey.images);
    [ends[0].value, ends[1].value] = [number(grey.low), number(grey.high)];
    for (const each of presets) each.setAttribute("aria-pressed", each.value === grey.mode);
    const { low, span, counts } = histogram;
    const [from, to] = [grey.low, grey.high].map((value) => ((value - low) / span) * canvas.width);
    const pen = canvas.getContext("2d");
    const tallest = Math.log1p(Math.max(...counts));
    pen.clearRect(0, 0, canvas.width, canvas.height);
    pen.fillStyle = "#21384d";
    pen.fillRect(from, 0, to - from, canvas.height);
    pen.fillStyle = "#9aa6b4";
    counts.forEach((count, bin) => {
      pen.fillRect(4 * bin, canvas.height, 4, (-0.92 * canvas.height * Math.log1p(count)) / tallest);
    });
  });

  const valueAt = (event) => histogram.low + (histogram.span * event.offsetX) / canvas.clientWidth;
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    start = valueAt(event);
  });
  canvas.addEventListener("pointermove", (event) => {
    if (canvas.hasPointerCapture(event.pointerId))
      grey.set(Math.min(start, valueAt(event)), Math.max(start, valueAt(event)));
  });
  return section("", h(".row", h("h2.grow", "Grey window"), presets), canvas, h(".row", ends));
}
