"""Goals on a loop of which some controls or measurements are cut."""

import numpy as np

from sparsefir._errors import InputError, unknown_name
from sparsefir._models.plant import Plant
from sparsefir._proof import Channel
from sparsefir.goals._goal import Goal
from sparsefir.goals._signals import channels, loop_names, named, positions


class Openable(Goal):
    """A goal with the argument `opened`. What the cuts leave off its channel does not count."""

    def _check_opened(self) -> None:
        is_empty = isinstance(self.opened, list | tuple) and not self.opened
        self._set(opened=None if is_empty else channels("opened", self.opened))

    def _cuts(self, plant: Plant) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the indices of the u and of the y that are cut."""
        u, y, names = set[int](), set[int](), [loop_names(plant, signal) for signal in "uy"]
        numbered = [[f"{s}[{i}]" for i in range(len(x))] for s, x in zip("uy", names, strict=True)]
        for each in self.opened or ():
            if not isinstance(each, str):
                u.update(positions((each,), (), plant.nu, "control"))
                continue
            exact = [[i for i, name in enumerate(x) if name == each] for x in names]
            tries = [exact, *([named(each, x) for x in pair] for pair in (names, numbered))]
            if not (found := [pair for pair in tries if any(pair)]):
                raise unknown_name("control or measurement", each, [*names[0], *names[1]])
            controls, measurements = found[0]
            if controls and measurements:
                raise InputError(
                    f"opened has {each!r}, which names both a control and a measurement. Write "
                    f'"u[{controls[0]}]" or "y[{measurements[0]}]".'
                )
            u.update(controls)
            y.update(measurements)
        return tuple(sorted(u)), tuple(sorted(y))

    def _open(self, plant: Plant) -> Plant:
        """Return the plant on which the cut controls do nothing, and the cut y read zero."""
        if not self.opened:
            return plant
        cut_u, cut_y = self._cuts(plant)
        u, y = ~np.isin(range(plant.nu), cut_u), ~np.isin(range(plant.ny), cut_y)[:, None]
        return plant._with(
            B2=plant.B2 * u, D12=plant.D12 * u, C2=plant.C2 * y, D21=plant.D21 * y,
            D22=plant.D22 * y * u,
        )  # fmt: skip

    def _claimed_opening(self, plant: Plant, channel: Channel) -> Channel:
        return channel._replace(opened=self._cuts(plant)) if self.opened else channel
