"""Type aliases of numpy arrays."""

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.float64]
type Complex = NDArray[np.complex128]
type Ints = NDArray[np.int64]
type Bools = NDArray[np.bool_]
