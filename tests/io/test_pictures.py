"""Films and masks, as cameras and scanners save them."""

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

import fem_drift as fd
from fem_drift import limits
from support import SELF

FILM = np.random.default_rng(0).integers(1, 250, (11, 6, 5)).astype(np.uint8)
#: The same as a screen shows it: rows from the top down.
SCREEN = FILM.transpose(0, 2, 1)[:, ::-1].copy()


def numbered(folder, pictures, suffix="png"):
    for number, picture in enumerate(pictures, 1):
        Image.fromarray(picture).save(folder / f"frame{number}.{suffix}")
    return sorted(folder.iterdir())


def stack(folder, pictures=SCREEN, **options):
    first, *others = map(Image.fromarray, pictures)
    first.save(folder / "film.tif", save_all=True, append_images=others, **options)
    return folder / "film.tif"


def imagej(folder):
    tifffile.imwrite(folder / "film.tif", SCREEN, imagej=True, metadata={"axes": "TYX"})
    return folder / "film.tif"


def array(folder, values=FILM):
    np.save(folder / "film.npy", values)
    return folder / "film.npy"


def nifti(folder):
    volumes = np.moveaxis(FILM, 0, -1)[:, :, None]
    nibabel.save(nibabel.Nifti1Image(volumes, np.eye(4)), folder / "film.nii.gz")
    return folder / "film.nii.gz"


SAVERS = {
    "array": array,
    "stack": stack,
    "lzw": lambda folder: stack(folder, compression="tiff_lzw"),
    "imagej": imagej,
    "nifti": nifti,
    "png": lambda folder: numbered(folder, SCREEN),
    "tiffs": lambda folder: numbered(folder, SCREEN, "tif"),
    "grey as rgb": lambda folder: numbered(folder, np.stack([SCREEN] * 3, -1)),
    "green": lambda folder: stack(folder, np.stack([0 * SCREEN, SCREEN, 0 * SCREEN], -1)),
}


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_every_format_gives_the_same_film(save, tmp_path):
    film = fd.read_samples(save(tmp_path), frames=0.5)
    assert np.array_equal(film.values, FILM) and film.times[-1] == 5


@pytest.mark.parametrize("share", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("name", ["array", "stack", "lzw", "nifti", "png"])
def test_a_file_that_is_cut_off_is_refused(name, share, tmp_path):
    paths = SAVERS[name](tmp_path)
    path = paths[0] if isinstance(paths, list) else paths
    content = path.read_bytes()
    path.write_bytes(content[: int(share * (len(content) - 20))])
    with pytest.raises(fd.InputError, match="cut off"):
        fd.read_samples(paths, frames=1)


@pytest.mark.parametrize(
    ("save", "frames", "cause"),
    [
        (array, "0,1,2", "3 times for 11 frames"),
        (array, "soon", "interval"),
        (array, [*range(10), 3], "must rise"),
        (stack, None, "--frames"),
        (lambda folder: array(folder, FILM[0]), 1, "axes"),
        (lambda folder: numbered(folder, [SCREEN[0], SCREEN[1, 1:]]), 1, "one size"),
        (lambda folder: stack(folder, [SCREEN[0], SCREEN[1, 1:]]), 1, "differ in size"),
        (lambda folder: numbered(folder, np.stack([SCREEN, SCREEN, ~SCREEN], -1)), 1, "colour"),
        (lambda folder: np.delete(numbered(folder, SCREEN[:4]), 2), 1, "missing"),
    ],
)
def test_an_unsound_film_is_refused_with_its_cause(save, frames, cause, tmp_path):
    with pytest.raises(fd.InputError, match=cause):
        fd.read_samples(save(tmp_path), frames=frames)


@pytest.mark.parametrize("save", SAVERS.values(), ids=SAVERS)
def test_a_film_above_the_limit_is_refused(save, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILM_VALUES", 100)
    with pytest.raises(fd.InputError, match="limit"):
        fd.read_samples(save(tmp_path), frames=1)


@pytest.mark.parametrize(("kind", "top"), [(np.uint8, 255), (np.uint16, 4095)])
def test_saturated_pixels_count_as_missing(kind, top, tmp_path):
    values = np.where(FILM > 200, top, FILM.astype(kind))
    film = fd.read_samples(array(tmp_path, values), frames=1)
    assert np.array_equal(np.isnan(film.values), FILM > 200)


def masked(folder, mask):
    Image.fromarray(np.ascontiguousarray(mask.T[::-1])).save(folder / "mask.png")
    text = '[domain]\nbox = [[0, 0], [6, 5]]\nmask = "mask.png"\n[equation]\ninitial = "data"'
    (folder / "film.toml").write_text(text)
    return fd.read_problem(folder / "film.toml", film=fd.Film(FILM, 1), comm=SELF)


def test_the_mesh_is_the_pixels_of_the_mask(tmp_path):
    mask = np.zeros((6, 5), dtype=bool)
    mask[1:4, 3:] = True
    x = masked(tmp_path, mask).V.mesh.geometry.x[:, :2]
    assert len(x) == 12 and np.allclose([x.min(axis=0), x.max(axis=0)], [[1, 3], [4, 5]])


@pytest.mark.parametrize(("mask", "cause"), [(FILM[0] == 0, "empty"), (FILM[0].T > 0, "size")])
def test_an_unsound_mask_is_refused(mask, cause, tmp_path):
    with pytest.raises(fd.InputError, match=cause):
        masked(tmp_path, mask)
