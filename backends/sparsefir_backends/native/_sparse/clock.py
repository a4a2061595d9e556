"""A solve's time limit, which each loop over the graph looks at."""

import math
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Clock:
    """`deadline` is a value of `time.monotonic`."""

    deadline: float = math.inf

    def check(self) -> None:
        """Raise `TimeoutError` once the deadline has passed."""
        if time.monotonic() >= self.deadline:
            raise TimeoutError


UNLIMITED = Clock()
