"""The demo's circuit board. No phantom family draws it, so training never sees one."""

from itertools import product

import numpy as np

from lfbp_train.data.shapes import Shape, upright

_HALF_WIDTH = 3.0  # mm, as are all lengths here
_LAMINATE, _COPPER, _SOLDER = 0.2, 1.0, 2.5  # per mm
_BOTTOM = -0.115
_TOP = 0.02
_BALL_HEIGHT = 0.095
_TURN = 0.3  # radians, so that no track follows the voxels


def board() -> list[Shape]:
    """Two layers of tracks and some vias in a laminate, under solder balls of which some have a void."""
    rng = np.random.default_rng(0)
    turned = upright("box", (0, 0, 0), (1, 1, 1), 0, _TURN).axes
    middle, half = (_TOP + _BOTTOM) / 2, (_TOP - _BOTTOM) / 2
    shapes = [upright("box", (0, 0, middle), (_HALF_WIDTH, _HALF_WIDTH, half), _LAMINATE, _TURN)]
    for layer, depth in enumerate((-0.09, -0.035)):
        for across, along in product(np.arange(-2.8, 2.8, 0.14), np.arange(-2.4, 2.5, 0.8)):
            if rng.random() < 0.55:
                place = (across, along, depth) if layer else (along, across, depth)
                turn = _TURN + layer * np.pi / 2
                shapes.append(upright("box", turned @ place, (0.36, 0.025, 0.01), _COPPER - _LAMINATE, turn))
    for x, y in product(np.arange(-2.7, 2.8, 0.3), repeat=2):
        if rng.random() < 0.6:
            center = turned @ (x, y, _TOP + _BALL_HEIGHT / 2)
            shapes.append(upright("ellipsoid", center, (0.095, 0.095, _BALL_HEIGHT / 2), _SOLDER))
            if rng.random() < 0.4:
                offset = (*rng.uniform(-0.025, 0.025, 2), 0)
                shapes.append(upright("ellipsoid", center + offset, (0.032,) * 3, -_SOLDER))
        elif rng.random() < 0.6:
            center = turned @ (x, y, middle)
            shapes.append(upright("cylinder", center, (0.06, 0.06, half), _COPPER - _LAMINATE))
            shapes.append(upright("cylinder", center, (0.035, 0.035, half), _LAMINATE - _COPPER))
    return shapes
