"""A flow and its band as NIfTI files, on the grid of the scans."""

from pathlib import Path

import numpy as np

from fem_drift.data.frames import Frames
from fem_drift.discrete.parallel import collectively
from fem_drift.results.film import at_pixels
from fem_drift.results.result import Result

_FIELDS = "drift", "lower", "upper"
NIFTI_FILES = tuple(f"{name}.nii.gz" for name in _FIELDS)


def write_nifti(result: Result, frames: Frames, folder: Path) -> None:
    """Write vector images, with components along the affine's own axes and NaN outside.

    Args:
        result, frames: A fit to a NIfTI film, and that film.
        folder: Where ``NIFTI_FILES`` go.
    """
    import nibabel

    source, comm = frames.header, frames.space.comm
    for name, file in zip(_FIELDS, NIFTI_FILES):
        vectors = np.moveaxis(at_pixels(frames, getattr(result, name)), 0, -1)
        # The standard keeps the fourth axis for time, and the fifth for components.
        shape = (*frames.pixels.shape, 1, 1)[:4]
        image = nibabel.Nifti1Image(
            vectors.reshape(*shape, -1).astype("f4"), source.get_best_affine()
        )
        image.header.set_intent("vector", name=name)
        image.header.set_xyzt_units(source.get_xyzt_units()[0])
        if code := int(source["sform_code"] or source["qform_code"]):
            image.set_sform(source.get_best_affine(), code)
        with collectively(comm):
            if comm.rank == 0:
                nibabel.save(image, folder / file)
