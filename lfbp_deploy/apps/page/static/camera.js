// The zoom and the place that one or more viewers show.

const MOST_ZOOM = 400;

export class Camera extends EventTarget {
  /** 1 fits the image into the viewer. `middle` is a share of the image's height and width. */
  zoom = 1;
  middle = [0.5, 0.5];

  move(zoom, middle) {
    this.zoom = Math.min(Math.max(zoom, 1), MOST_ZOOM);
    this.middle = this.zoom === 1 ? [0.5, 0.5] : middle.map((share) => Math.min(Math.max(share, 0), 1));
    this.dispatchEvent(new Event("change"));
  }

  /** The `fixed` place stays where it is on the screen. */
  magnify(factor, fixed = this.middle) {
    const gain = Math.min(Math.max(this.zoom * factor, 1), MOST_ZOOM) / this.zoom;
    this.move(
      this.zoom * gain,
      fixed.map((share, axis) => share + (this.middle[axis] - share) / gain),
    );
  }

  fit() {
    this.move(1, this.middle);
  }

  /** For a plane of `shape` voxels of `size`, in a `frame` of screen pixels. All are (down, across). */
  layout({ shape, size }, frame) {
    const scale = 0.98 * this.zoom * Math.min(...frame.map((side, axis) => side / (shape[axis] * size[axis])));
    const pitch = size.map((each) => each * scale);
    const origin = frame.map((side, axis) => side / 2 - this.middle[axis] * shape[axis] * pitch[axis]);
    return {
      scale,
      pitch,
      toScreen: (point) => point.map((each, axis) => origin[axis] + each * pitch[axis]),
      toPlane: (point) => point.map((each, axis) => (each - origin[axis]) / pitch[axis]),
    };
  }
}
