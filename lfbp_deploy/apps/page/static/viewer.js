// Shows one plane. The mouse and the keyboard zoom, pan, point and draw in it.

import { Camera } from "./camera.js";
import { fill, h, note } from "./dom.js";
import { paintImage, paintMark, paintScaleBar } from "./painting.js";
import { number } from "./text.js";

const ARROWS = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
const centreOf = (voxel) => voxel.map((each) => each + 0.5);

/** A box holds both of its voxels whole, and a line joins their centres. */
function markOf(kind, ...voxels) {
  if (kind === "line") return { kind, from: centreOf(voxels[0]), to: centreOf(voxels[1]) };
  const along = (axis) => voxels.map((voxel) => voxel[axis]);
  return {
    kind,
    from: [0, 1].map((axis) => Math.min(...along(axis))),
    to: [0, 1].map((axis) => Math.max(...along(axis)) + 1),
  };
}

export class Viewer {
  /** `{shape, size, unit, axes, valueUnit}`, and the images of all or part of it, coarsest first. */
  plane = null;
  images = [];
  /** "point", or the kind of mark that a drag draws. */
  tool = "point";
  #cursor = null;
  #anchor = null;
  #anchorLevel;
  #frame = 0;

  /**
   * `marks()` lists what to draw on it, and `level()` is its slice. The handlers get a voxel, a mark with the level at
   * which it was begun, or a number of slices.
   */
  constructor(label, { grey, camera = new Camera(), toolbar, marks, level, onpoint, ondraw, onstep }) {
    Object.assign(this, { grey, camera, marks, level, onpoint, ondraw, onstep });
    this.canvas = h("canvas", { tabindex: 0, role: "application", "aria-label": label });
    this.caption = h(".caption");
    this.cover = h(".cover.empty", { hidden: true });
    this.picture = h(".picture", this.canvas, this.caption, this.cover);
    this.readout = h(".readout");
    this.element = h(".viewer", toolbar, this.picture, this.readout);
    for (const source of [grey, camera]) source.addEventListener("change", () => this.draw());
    new ResizeObserver(() => this.draw()).observe(this.picture);
    this.#listen();
  }

  show(plane, ...images) {
    if (String(plane?.shape) !== String(this.plane?.shape)) this.#cursor = this.#anchor = null;
    Object.assign(this, { plane, images });
    this.cover.hidden = true;
    this.draw();
  }

  /** The old image goes, as it would pass for that of the new settings. */
  fail(message, ...actions) {
    this.show(null);
    fill(this.caption);
    fill(this.cover, note("error", message), actions).hidden = false;
  }

  get layout() {
    return this.camera.layout(this.plane, [this.canvas.clientHeight, this.canvas.clientWidth]);
  }

  /** The voxels on the screen: top, left, bottom and right. */
  get visible() {
    const corners = [
      [0, 0],
      [this.canvas.clientHeight, this.canvas.clientWidth],
    ].map((each) => this.#voxelAt(each));
    return [...corners[0], ...corners[1].map((each) => each + 1)];
  }

  draw() {
    cancelAnimationFrame(this.#frame);
    this.#frame = requestAnimationFrame(() => this.#paint());
  }

  #paint() {
    const { canvas, plane } = this;
    [canvas.width, canvas.height] = [canvas.clientWidth, canvas.clientHeight].map(
      (side) => side * devicePixelRatio,
    );
    fill(this.readout, plane && this.#cursor && this.#valueText());
    if (!plane || !canvas.width || !canvas.height) return;
    const pen = canvas.getContext("2d");
    const { layout } = this;
    pen.scale(devicePixelRatio, devicePixelRatio);
    for (const image of this.images) paintImage(pen, layout, image, this.grey);
    const drawing = this.#anchor && markOf(this.tool, this.#anchor, this.#cursor);
    const cursor = this.#cursor &&
      canvas.matches(":focus-visible") && { kind: "cross", from: centreOf(this.#cursor), colour: "#fff" };
    for (const mark of [...(this.marks?.() ?? []), drawing, cursor]) if (mark) paintMark(pen, layout, mark);
    paintScaleBar(pen, layout, plane.unit, canvas.clientHeight);
  }

  #valueText() {
    const [row, column] = this.#cursor;
    const place = `${this.plane.axes[0]} ${row}, ${this.plane.axes[1]} ${column}`;
    for (const { top, left, step, rows, columns, pixels } of this.images.toReversed()) {
      const [down, across] = [row - top, column - left].map((each) => Math.floor(each / step));
      if (down < 0 || across < 0 || down >= rows || across >= columns) continue;
      return `${place}: ${step > 1 ? "nearby " : ""}${number(pixels[down * columns + across])} ${this.plane.valueUnit}`;
    }
    return place;
  }

  #within(voxel) {
    return voxel.map((each, axis) => Math.min(Math.max(Math.floor(each), 0), this.plane.shape[axis] - 1));
  }

  #voxelAt(point) {
    return this.#within(this.layout.toPlane(point));
  }

  #shareOf(voxel) {
    return centreOf(voxel).map((each, axis) => each / this.plane.shape[axis]);
  }

  #press() {
    if (this.tool === "point") this.onpoint?.(this.#cursor);
    else if (this.#anchor) this.ondraw(markOf(this.tool, this.#anchor, this.#cursor), this.#anchorLevel);
    this.#anchor = this.tool === "point" || this.#anchor ? null : this.#cursor;
    this.#anchorLevel = this.level?.();
  }

  #listen() {
    let drag = null;
    const handle = (type, listener) =>
      this.canvas.addEventListener(
        type,
        (event) => {
          if (!this.plane) return;
          if (event instanceof MouseEvent) this.#cursor = this.#voxelAt([event.offsetY, event.offsetX]);
          listener(event);
          this.draw();
        },
        { passive: false },
      );
    handle("pointerdown", (event) => {
      this.canvas.setPointerCapture(event.pointerId);
      drag = { start: [event.offsetY, event.offsetX], middle: this.camera.middle, moved: false };
      this.#anchor = this.tool !== "point" && event.button === 0 ? this.#cursor : null;
      this.#anchorLevel = this.level?.();
    });
    handle("pointermove", (event) => {
      if (!drag) return;
      const moves = [event.offsetY, event.offsetX].map((each, axis) => each - drag.start[axis]);
      drag.moved ||= Math.hypot(...moves) > 3;
      if (this.#anchor || !drag.moved) return;
      const shares = moves.map((move, axis) => move / (this.layout.pitch[axis] * this.plane.shape[axis]));
      this.camera.move(
        this.camera.zoom,
        shares.map((share, axis) => drag.middle[axis] - share),
      );
    });
    handle("pointerup", () => {
      if (drag && (this.tool === "point" ? !drag.moved : drag.moved && this.#anchor)) this.#press();
      drag = this.#anchor = null;
    });
    handle("wheel", (event) => {
      event.preventDefault();
      this.camera.magnify(event.deltaY < 0 ? 1.25 : 0.8, this.#shareOf(this.#cursor));
    });
    handle("dblclick", () => this.camera.fit());
    handle("focus", () => {
      this.#cursor ??= this.#within(this.camera.middle.map((share, axis) => share * this.plane.shape[axis]));
    });
    handle("blur", () => {
      this.#anchor = null;
    });
    handle("keydown", (event) => this.#onKey(event));
  }

  #onKey(event) {
    const stride = event.shiftKey ? 10 : 1;
    this.#cursor ??= this.#within(this.plane.shape.map((side) => side / 2));
    const move = () => {
      this.#cursor = this.#within(this.#cursor.map((each, axis) => each + stride * ARROWS[event.key][axis]));
      const { visible } = this;
      const isOut = this.#cursor.some((each, axis) => each <= visible[axis] || each >= visible[axis + 2] - 1);
      if (isOut) this.camera.move(this.camera.zoom, this.#shareOf(this.#cursor));
    };
    const closer = () => this.camera.magnify(1.5, this.#shareOf(this.#cursor));
    const action = {
      "+": closer,
      "=": closer,
      "-": () => this.camera.magnify(1 / 1.5, this.#shareOf(this.#cursor)),
      0: () => this.camera.fit(),
      PageUp: () => this.onstep?.(-stride),
      PageDown: () => this.onstep?.(stride),
      Enter: () => this.#press(),
      Escape: () => {
        this.#anchor = null;
      },
      ...(event.key in ARROWS && { [event.key]: move }),
    }[event.key];
    if (!action || event.ctrlKey || event.altKey || event.metaKey) return;
    event.preventDefault();
    action();
  }
}

/** The plane across one `axis` of a volume. */
export function planeOf({ shape, voxel_size: size, unit, is_attenuation: isAttenuation = true }, axis) {
  const others = (values) => values.filter((_, at) => at !== "zyx".indexOf(axis));
  const valueUnit = isAttenuation ? `/${unit}` : "(grey value)";
  return { shape: others(shape), size: others(size), axes: others([..."zyx"]), unit, valueUnit };
}
