"""Where a film's pixels lie, from its own file and the box and the mask of a problem file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fem_drift._typing import Floats
from fem_drift.data.film import Film, Pixels, file_facts
from fem_drift.errors import InputError
from fem_drift.io.pictures import read_mask


def pixels_of(film: Film, box: Floats | None, mask_file: Path | None) -> Pixels:
    """Place the pixels of a film, and mark those of the domain.

    Args:
        film: The pictures.
        box: Its corners. The pixels fill it, unless an affine places them. Then it crops them.
        mask_file: A picture that is zero outside the domain.

    Raises:
        InputError: If nothing places the pixels, or the film, the box and the mask disagree.
    """
    shape, pixels = film.values.shape[1:], file_facts(film)[1]
    mask, of_mask = read_mask(mask_file) if mask_file else (np.ones(shape, dtype=bool), None)
    if mask.shape != shape:
        raise InputError(f"the mask has the size {mask.shape}, but the frames have {shape}.")
    if pixels and of_mask and not pixels.matches(of_mask):
        raise InputError("the mask's affine is not the film's. Resample it to the film's grid.")
    if box is not None and box.shape[1] != len(shape):
        raise InputError(
            f"the box has {box.shape[1]} axes, but the frames have the size {shape}. A film has "
            "the axes (t, x, y) or (t, x, y, z)."
        )
    pixels = pixels or of_mask
    if pixels is None:
        if box is None:
            raise InputError(
                "[domain] needs the box that the film shows, such as [[0, 0], [4, 3]]."
            )
        pixels = Pixels.filling(box, shape)
    elif box is not None:
        centres = pixels.positions(np.moveaxis(np.indices(shape), 0, -1))
        mask = mask & np.all((box[0] <= centres) & (centres <= box[1]), axis=-1)
        if not mask.any():
            raise InputError("the affine places no voxel of the domain in the box. Leave it out.")
    return pixels if mask.all() else replace(pixels, mask=mask)
