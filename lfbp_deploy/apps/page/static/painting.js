// Draws images and marks on a plain 2D canvas. Points are (row, column), in voxels.

import { length } from "./text.js";

const painted = new WeakMap();

function inGrey(image, { low, high }) {
  const known = painted.get(image);
  if (known?.low === low && known.high === high) return known.canvas;
  const canvas = known?.canvas ?? new OffscreenCanvas(image.columns, image.rows);
  const picture = new ImageData(image.columns, image.rows);
  const { data } = picture;
  const { pixels } = image;
  const gain = 255 / (high - low);
  for (let at = 0; at < pixels.length; at++) {
    data[4 * at] = data[4 * at + 1] = data[4 * at + 2] = (pixels[at] - low) * gain;
    data[4 * at + 3] = 255;
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
  painted.set(image, { low, high, canvas });
  return canvas;
}

export function paintImage(pen, layout, image, grey) {
  const [top, left] = layout.toScreen([image.top, image.left]);
  const [down, across] = layout.pitch.map((each) => each * image.step);
  pen.imageSmoothingEnabled = across < 2; // enlarged voxels stay square, so that no detail is invented
  pen.imageSmoothingQuality = "high";
  pen.drawImage(inGrey(image, grey), left, top, image.columns * across, image.rows * down);
}

function outline(pen, colour, trace) {
  pen.beginPath();
  trace();
  for (const [style, width] of [
    ["#0008", 3],
    [colour, 1.25],
  ]) {
    Object.assign(pen, { strokeStyle: style, lineWidth: width });
    pen.stroke();
  }
}

/** A mark's `kind` is "box" or "line", which run `from` one point `to` another, or "cross" or "circle". */
export function paintMark(pen, layout, { kind, from, to = from, radius = 0, label, colour = "#6cb6f5" }) {
  const [[top, left], [bottom, right]] = [from, to].map(layout.toScreen);
  const reach = radius && radius * layout.scale + 4; // a circle leaves its flaw's edge clear
  if (label) {
    const place = [right + 0.7 * reach + 3, (kind === "line" ? bottom : top) - 0.7 * reach - 3];
    Object.assign(pen, {
      font: "12px system-ui, sans-serif",
      fillStyle: colour,
      strokeStyle: "#000",
      lineWidth: 3,
    });
    pen.strokeText(label, ...place);
    pen.fillText(label, ...place);
  }
  outline(pen, colour, () => {
    if (kind === "circle") return pen.arc(left, top, reach, 0, 2 * Math.PI);
    if (kind === "box") return pen.rect(left, top, right - left, bottom - top);
    const arms = [
      [0, 1],
      [1, 0],
      [0, -1],
      [-1, 0],
    ];
    const segments =
      kind === "line"
        ? [[left, top, right, bottom]]
        : arms.map(([x, y]) => [left + 5 * x, top + 5 * y, left + 15 * x, top + 15 * y]);
    for (const [x, y, toX, toY] of segments) {
      pen.moveTo(x, y);
      pen.lineTo(toX, toY);
    }
  });
}

export function paintScaleBar(pen, layout, unit, height) {
  const most = 110 / layout.scale;
  const decade = 10 ** Math.floor(Math.log10(most));
  const bar = decade * [5, 2, 1].find((factor) => factor * decade <= most * 1.001);
  Object.assign(pen, { fillStyle: "#12161bdd", font: "12px system-ui, sans-serif" });
  pen.fillRect(8, height - 38, Math.max(bar * layout.scale, pen.measureText(length(bar, unit)).width) + 14, 30);
  pen.fillStyle = "#dfe5ec";
  pen.fillRect(15, height - 16, bar * layout.scale, 2);
  pen.fillText(length(bar, unit), 15, height - 22);
}
