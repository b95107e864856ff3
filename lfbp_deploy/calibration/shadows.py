"""Compiled loops that look up where points and lines of the part project into views."""

from lfbp_core.support.arrays import Float32, Float64, Indices
from lfbp_deploy.methods.iterative.jit import compiled, inlined


@inlined
def _shadow(image: Float32, matrix: Float64, x: float, y: float, z: float) -> tuple[float, float, float]:
    """The value there, and by how many rows and columns that lies inside the image's edge."""
    rows, columns = image.shape
    depth = max(matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3], 1e-9)
    column = (matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3]) / depth
    row = (matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3]) / depth
    inside_rows = min(row, rows - 1 - row) + 0.5
    inside_columns = min(column, columns - 1 - column) + 0.5
    if not (inside_rows > 0 and inside_columns > 0):
        return 0.0, 0.0, 0.0
    row = min(max(row, 0.0), rows - 1.0)
    column = min(max(column, 0.0), columns - 1.0)
    top = int(row)
    left = int(column)
    bottom = min(top + 1, rows - 1)
    right = min(left + 1, columns - 1)
    upper = image[top, left] + (column - left) * (image[top, right] - image[top, left])
    lower = image[bottom, left] + (column - left) * (image[bottom, right] - image[bottom, left])
    return upper + (row - top) * (lower - upper), inside_rows, inside_columns


@compiled
def at_points(images: Float32, matrices: Float64, views: Indices, points: Float64, out: Float64) -> None:
    """For each point (x, y, z) and its view, `out` (2, points) gets the value and the columns to the edge."""
    for at in range(len(views)):
        view = views[at]
        out[0, at], _, out[1, at] = _shadow(
            images[view], matrices[view], points[at, 0], points[at, 1], points[at, 2]
        )


@inlined
def _fade(inside_rows: float, inside_columns: float, rows: int, columns: int) -> float:
    """A smooth step over the outer quarter of the view."""
    down = min(1.0, 4 * inside_rows / rows)
    across = min(1.0, 4 * inside_columns / columns)
    return down * down * (3 - 2 * down) * across * across * (3 - 2 * across)


@compiled
def along_lines(
    first: Float32, second: Float32, matrices: Float64, starts: Float64, step: Float64, count: int, out: Float64
) -> None:
    """For each line of `count` points, `out` (3, lines) gets a weighted sum in each image, and that of 1."""
    rows, columns = first.shape
    for line in range(len(starts)):
        ours = 0.0
        theirs = 0.0
        total = 0.0
        for at in range(count):
            x = starts[line, 0] + at * step[0]
            y = starts[line, 1] + at * step[1]
            z = starts[line, 2] + at * step[2]
            one, down, across = _shadow(first, matrices[0], x, y, z)
            if down > 0:
                weight = _fade(down, across, rows, columns)
                other, down, across = _shadow(second, matrices[1], x, y, z)
                weight *= _fade(down, across, rows, columns)
                ours += weight * one
                theirs += weight * other
                total += weight
        out[0, line] = ours
        out[1, line] = theirs
        out[2, line] = total
