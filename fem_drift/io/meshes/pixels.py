"""The mesh of a film's pixels."""

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh

from fem_drift import _compat, limits
from fem_drift.data.film import Pixels
from fem_drift.errors import InputError


def mesh_pixels(comm: MPI.Comm, pixels: Pixels, degree: int) -> tuple[mesh.Mesh, int]:
    """Mesh the pixels of a domain, with about one node for each.

    Args:
        comm: The ranks that share the mesh.
        pixels: Their grid and mask.
        degree: That which is wished for. Quadratic cells are two pixels wide, so they cannot follow
            a mask. In 3-D they are too dear.

    Returns:
        The mesh of quadrilaterals or hexahedra, and the degree that suits it.

    Raises:
        InputError: If the domain has too many pixels.
    """
    dimension = len(pixels.shape)
    count = int(np.prod(pixels.shape) if pixels.mask is None else pixels.mask.sum())
    if count > (most := limits.FILM_PIXELS[dimension]):
        raise InputError(
            f"the domain has {count:,} pixels, above the limit of {most:,} in {dimension}-D. Bin "
            "them, crop the film, or give a smaller mask."
        )
    degree = degree if dimension == 2 and pixels.mask is None else 1
    # The last cell takes an odd pixel too.
    edges = [np.r_[0 : size - degree + 1 : degree, size] - 0.5 for size in pixels.shape]
    shape = tuple(map(len, edges))
    is_cell = np.ones([size - 1 for size in shape]) if pixels.mask is None else pixels.mask
    corners = np.array([*np.ndindex((2,) * dimension)])[:, ::-1]  # in Basix's order
    vertices = np.moveaxis(np.argwhere(is_cell)[:, None] + corners, -1, 0)
    used, cells = np.unique(np.ravel_multi_index(tuple(vertices), shape), return_inverse=True)
    indices = [along[own] for along, own in zip(edges, np.unravel_index(used, shape))]
    name = "quadrilateral" if dimension == 2 else "hexahedron"
    element = basix.ufl.element("Lagrange", name, 1, shape=(dimension,))
    cells = cells.reshape(-1, len(corners)).astype(np.int64)
    points = np.ascontiguousarray(pixels.positions(np.transpose(indices)))
    if comm.rank:
        cells, points = cells[:0], points[:0]
    return _compat.create_mesh(comm, cells, points, element), degree
