"""The FIR controller."""

from sparsefir._arrays import positive_number, real_array
from sparsefir._errors import InputError


class Controller:
    """The filter ``u[k] = sum of taps[i] @ y[k - i]`` at sample time `dt`."""

    def __init__(self, taps: object, dt: float) -> None:
        self.taps, self.dt = real_array("taps", taps), positive_number("dt", dt)
        if self.taps.ndim != 3 or not len(self.taps):
            raise InputError(f"taps has shape {self.taps.shape}; give (order + 1, nu, ny).")

    @property
    def order(self) -> int:
        """The highest delay."""
        return len(self.taps) - 1
