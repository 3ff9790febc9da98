"""A result's fields as pictures on a film's own grid."""

from dolfinx import fem

from fem_drift._typing import Floats
from fem_drift.data.frames import Frames


def at_pixels(frames: Frames, function: fem.Function) -> Floats:
    """Average a function over each pixel: (component, pixel indices), with NaN outside."""
    return frames.as_pictures(frames.space.at_nodes(function))
