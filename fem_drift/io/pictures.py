"""Films and masks from .npy, TIFF, PNG and NIfTI files."""

import logging
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fem_drift import limits
from fem_drift._typing import Mask
from fem_drift.data.film import Film, Pixels, from_file, require_film_shape
from fem_drift.data.samples import Origin
from fem_drift.errors import InputError, about

#: The ends of the names of files that can hold nothing but pictures.
PICTURE_SUFFIXES = (".tif", ".tiff", ".png", ".nii", ".nii.gz")
#: A sensor has saturated if this many times as many pixels have the film's largest value as have
#: the next one down, and they are at least this share of all.
_PILED_UP, _LEAST_SATURATED = 5, 1e-3
#: What the libraries raise for a file that is cut off or is of another kind.
_UNREADABLE = OSError, ValueError, EOFError, SyntaxError, KeyError, IndexError, zlib.error


class Pictures(NamedTuple):
    """What one file holds.

    Attributes:
        values: With the axes (t, x, y) or (t, x, y, z), or for an array as it was saved.
        pixels, header: For NIfTI, the grid and the file's header.
    """

    values: np.ndarray
    pixels: Pixels | None = None
    header: Any = None


def read_film(paths: Sequence[Path], frames: str | float | ArrayLike) -> Film:
    """Read a film from one file, or from numbered files with a frame in each.

    Args:
        paths: The files, in any order.
        frames: The interval between the frames, or their times.

    Raises:
        InputError: If a file is unreadable or too large, or the frames do not match.
    """
    paths, parts = sorted(paths, key=_natural_order), list[Pictures]()
    for path in paths:
        with about(path):
            part = _read(path)
            if len(paths) > 1 and path.suffix.lower() == ".npy":
                part = Pictures(part.values[None])
            parts.append(part)
            _require_alike(part, parts[0], paths[0])
            frame_count = len(paths) * len(part.values) if part.values.ndim else 0
            require_film_shape((frame_count, *part.values.shape[1:]))
    with about(paths[0]):
        _require_no_gap(paths, frames)
        values = np.concatenate([part.values for part in parts])
        film = Film(values, frames)
    notes = tuple(_drop_saturated(film, values))
    origin = Origin(path=paths[0], paths=tuple(paths) * (len(paths) > 1), notes=notes)
    return from_file(film, origin, parts[0].pixels, parts[0].header)


def read_mask(path: Path) -> tuple[Mask, Pixels | None]:
    """Read which pixels of a picture are not zero, and for NIfTI also where they lie."""
    with about(path):
        values, pixels, _ = _read(path)
        if path.suffix.lower() != ".npy":
            # The pages of a TIFF stack are the slices of a volume.
            values = values[0] if len(values) == 1 else np.moveaxis(values, 0, -1)
        if values.ndim not in (2, 3) or values.dtype.kind not in "biuf":
            raise InputError(f"a mask must be one picture of numbers, not of shape {values.shape}.")
        mask = np.nan_to_num(values) != 0
        if not mask.any():
            raise InputError("the mask is empty. The domain is the pixels that are not zero.")
    return mask, pixels


def _natural_order(path: Path) -> list[str | int]:
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path)))]


def _require_alike(part: Pictures, first: Pictures, first_path: Path) -> None:
    if part.values.shape[1:] != first.values.shape[1:]:
        sizes = (" × ".join(map(str, each.values.shape[1:])) for each in (part, first))
        raise InputError(
            "its size is {}, but that of {name} is {}. All frames must have one size.".format(
                *sizes, name=first_path.name
            )
        )
    if part.pixels and first.pixels and not part.pixels.matches(first.pixels):
        raise InputError(f"its affine is not that of {first_path.name}. Resample it to that grid.")
    types = part.values.dtype, first.values.dtype
    if types[0].itemsize != types[1].itemsize and "f" not in (types[0].kind, types[1].kind):
        raise InputError(
            f"its pixels are {types[0]}, but those of {first_path.name} are {types[1]}. Save all "
            "frames with one depth."
        )


def _require_no_gap(paths: Sequence[Path], frames: Any) -> None:
    """Refuse numbered files that skip a number, unless each has its own time."""
    numbers = [re.findall(r"\d+", path.name) for path in paths]
    if "," in str(frames) or np.size(frames) > 1 or len({*map(len, numbers)}) > 1:
        return
    steps = np.diff(np.array(numbers, dtype=float), axis=0)
    steps = steps[:, steps.any(axis=0)]
    if steps.shape[1] == 1 and np.ptp(steps):
        gap = int(steps.argmax())
        raise InputError(
            f"the files are numbered unevenly, as from {paths[gap].name} to {paths[gap + 1].name}, "
            "so a frame may be missing. Add it, or list every frame's time with --frames."
        )


def _drop_saturated(film: Film, values: np.ndarray) -> Iterator[str]:
    """Mark the pixels at which a sensor saturated as missing, and say so."""
    if values.dtype.kind not in "iu":
        return
    is_top = values == values.max()
    if is_top.all() or (values[~is_top] == values.min()).all():
        return
    runners_up = np.sum(values == values[~is_top].max())
    is_piled_up = is_top.sum() > max(_PILED_UP * runners_up, _LEAST_SATURATED * values.size)
    if is_piled_up or values.max() == np.iinfo(values.dtype).max:
        film.values[is_top] = np.nan
        yield f"{is_top.sum():,} pixel(s) are saturated at {values.max()}, and count as missing."


def _read(path: Path) -> Pictures:
    name = path.name.lower()
    if not path.is_file():
        raise InputError("no such file.")
    readers = {
        (".npy",): _array,
        (".png",): _png,
        (".tif", ".tiff"): _tiff,
        (".nii", ".nii.gz"): _nifti,
    }
    reader = next((each for ends, each in readers.items() if name.endswith(ends)), None)
    if reader is None:
        raise InputError("pictures must be .npy, TIFF, PNG or NIfTI files. Convert it.")
    try:
        return reader(path)
    except InputError:
        raise
    except _UNREADABLE as error:
        raise _damaged(error) from None


def _damaged(cause: object) -> InputError:
    reason = " ".join(str(cause).split()).rstrip(".")
    return InputError(f"it is cut off, damaged or of another format ({reason}). Save it again.")


def _require_small(shape: Sequence[int]) -> None:
    """Refuse by its header a file that would fill the memory."""
    if (count := int(np.prod(shape, dtype=float))) > limits.FILM_VALUES:
        raise InputError(
            f"it holds {count:,} values, above the limit of {limits.FILM_VALUES:,}. Crop it, bin "
            "its pixels, or keep fewer frames."
        )


def _array(path: Path) -> Pictures:
    values = np.load(path, mmap_mode="r", allow_pickle=False)
    _require_small(values.shape)
    return Pictures(values)


def _from_screen(rows: np.ndarray) -> Pictures:
    """Turn pictures as (t, row, column) or (t, z, row, column), with the top row first."""
    return Pictures(np.moveaxis(rows[..., ::-1, :], (-1, -2), (1, 2)))


def _grey(channels: np.ndarray) -> np.ndarray:
    """Return the one channel of the last axis that holds the picture. Transparent is missing."""
    has_alpha = channels.shape[-1] in (2, 4)
    colours = channels[..., :-1] if has_alpha else channels
    used = [each for each in np.moveaxis(colours, -1, 0) if each.any()] or [colours[..., 0]]
    if any(not np.array_equal(each, used[0]) for each in used[1:]):
        raise InputError(
            "it is in colour, and only you know which mix of its channels is proportional to the "
            "dye. Save that as a grey picture."
        )
    is_clear = channels[..., -1] == 0
    return np.where(is_clear, np.nan, used[0]) if has_alpha and is_clear.any() else used[0]


def _png(path: Path) -> Pictures:
    from PIL import Image, ImageSequence

    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as image:
            _require_small((getattr(image, "n_frames", 1), *image.size))
            pages = [
                np.array(page.convert("RGBA") if page.mode == "P" else page)
                for page in ImageSequence.Iterator(image)
            ]
    except Image.DecompressionBombError as error:
        raise InputError(f"it is far above the limit on size: {error}") from None
    rows = np.array(pages)
    return _from_screen(_grey(rows) if rows.ndim == 4 else rows)


@contextmanager
def _complaints_as_errors(name: str) -> Iterator[None]:
    """Refuse a file of which a library only logs that it is damaged, and reads a part."""
    logger, complaints, handler = (
        logging.getLogger(name),
        list[str](),
        logging.Handler(logging.ERROR),
    )
    handler.emit = lambda record: complaints.append(record.getMessage())  # type: ignore[method-assign]
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    if complaints:
        raise _damaged(complaints[0])


def _tiff(path: Path) -> Pictures:
    import struct

    import tifffile

    try:
        with _complaints_as_errors("tifffile"), tifffile.TiffFile(path) as file:
            if len({(each.keyframe.shape, each.dtype) for each in file.series}) > 1:
                raise InputError("its pages differ in size or depth. All frames must be alike.")
            series, axes = file.series, file.series[0].axes
            _require_small((sum(each.size for each in series),))
            is_decodable = series[0].keyframe.compression in tifffile.TIFF.DECOMPRESSORS
            if not is_decodable:  # such as LZW, for which tifffile needs a further package
                return _png(path)
            rows = np.array([each.asarray() for each in series])
    except (struct.error, tifffile.TiffFileError) as error:
        raise _damaged(error) from None
    for channel in set(axes) & set("SC"):
        rows = _grey(np.moveaxis(rows, 1 + axes.index(channel), -1))
        axes = axes.replace(channel, "")
    # Only a stack with two further axes is one of volumes.
    return _from_screen(rows.reshape(-1, *rows.shape[-3 if len(axes) > 3 else -2 :]))


def _nifti(path: Path) -> Pictures:
    import nibabel

    try:
        image: Any = nibabel.load(path)
    except (nibabel.filebasedimages.ImageFileError, nibabel.spatialimages.HeaderDataError) as error:
        raise _damaged(error) from None
    _require_small(image.shape)
    shape = (*image.shape, 1, 1)[:4]
    if np.prod(image.shape) > np.prod(shape) or image.get_data_dtype().kind not in "biuf":
        raise InputError("it has several values in each voxel. Keep that of the tracer.")
    values = np.moveaxis(np.asarray(image.dataobj).reshape(shape), -1, 0)
    dimension, affine = 2 if shape[2] == 1 else 3, np.asarray(image.affine, dtype=float)
    steps = affine[:dimension, :dimension]
    is_tilted = np.abs(affine[dimension:3, :dimension]).sum() > 1e-6 * np.abs(steps).sum()
    if is_tilted or not np.isfinite(affine).all() or np.linalg.matrix_rank(steps) < dimension:
        raise InputError(
            "its affine is singular, or puts a single slice outside the plane of x and y. Mend it."
        )
    pixels = Pixels(shape[:dimension], affine[:dimension, 3], steps)
    return Pictures(values.reshape(-1, *pixels.shape), pixels, image.header)
