"""Type aliases."""

from typing import Any

import numpy as np
import numpy.typing as npt

Floats = npt.NDArray[np.float64]
Indices = npt.NDArray[np.integer]
Mask = npt.NDArray[np.bool_]

#: A number, UFL expression, ``Constant``, ``Function``, or callable of x as for ``interpolate``.
Coefficient = Any
