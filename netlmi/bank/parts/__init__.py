"""The dataclasses that a bank consists of."""

from typing import override

import numpy as np


class BankPart:
    """Displays arrays by their shape. A dataclass that inherits it must set `repr=False`."""

    @override
    def __repr__(self) -> str:
        attributes = ", ".join(
            f"{name}=<array {value.shape}>"
            if isinstance(value, np.ndarray)
            else f"{name}={value!r}"
            for name, value in vars(self).items()
        )
        return f"{type(self).__name__}({attributes})"
