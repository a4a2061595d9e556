"""A plant as the search for a lower bound wants it, and the way back to the user's coordinates."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from sparsefir._arrays import Array
from sparsefir._bounds.families import Family
from sparsefir._models.blocks import BLOCKS
from sparsefir._models.plant import Plant, partitioned, whole_system
from sparsefir._models.scaling import well_conditioned
from sparsefir._numerics.balance import column_lengths, state_scales
from sparsefir._numerics.bilinear import Bilinear, clear_shift
from sparsefir._proof.witnesses.existence import Signals


@dataclass(frozen=True, eq=False)
class Scaled:
    """A discrete plant with no D22, whose closed loops have the user's norms times ``w z``.

    The user's state is ``T @ (units * x)``. `ports` hold the orthonormal directions of the user's
    z and w that are kept, if those were shortened. `shift` is that of `DualPoint`.
    """

    plant: Plant
    units: Array
    T: Array | None = None
    ports: tuple[Array | None, Array | None] = (None, None)
    shift: float = 1.0
    continuous: bool = False
    w: float = 1.0
    z: float = 1.0

    @classmethod
    def of(cls, plant: Plant) -> Scaled:
        plant, T = well_conditioned(plant)
        A, B1, B2, C1, C2, D11, D12, D21 = plant.matrices
        if (on_w := _directions(np.vstack([B1, D11, D21]).T)) is not None:
            B1, D11, D21 = B1 @ on_w, D11 @ on_w, D21 @ on_w
        if (on_z := _directions(np.hstack([C1, D11, D12]))) is not None:
            C1, D11, D12 = on_z.T @ C1, on_z.T @ D11, on_z.T @ D12
        short = Plant(A, B1, B2, C1, C2, D11, D12, D21, dt=plant.dt)
        scaled = cls(short, np.ones(plant.nx), T, (on_z, on_w)).balanced(1.0)
        return scaled if plant.dt else scaled._discrete()

    def balanced(self, level: float) -> Scaled:
        """Return the plant in balanced units, with its norms divided by `level`."""
        scaled = self.rescaled(np.ones(self.plant.nx), level)
        for _ in range(3):
            scaled = scaled.rescaled(state_scales(*whole_system(scaled.plant)[:3]))
        return scaled

    def rescaled(self, units: Array, level: float = 1.0) -> Scaled:
        """Return the plant in these units for x, with its norms divided by `level`.

        The paths from w and to z are made alike in size, as are those of each control and sensor.
        """
        A, B1, B2, C1, C2, D11, D12, D21 = self.plant.matrices
        A, B1, B2 = A * units / units[:, None], B1 / units[:, None], B2 / units[:, None]
        C1, C2 = C1 * units, C2 * units
        b, c = np.linalg.norm(B1), np.linalg.norm(C1)
        ratio = math.sqrt(b / c) if b and c else 1.0
        w, z = 1 / ratio / math.sqrt(level), ratio / math.sqrt(level)
        B1, C1, D11, D12, D21 = w * B1, z * C1, w * z * D11, z * D12, w * D21
        u, y = column_lengths(np.vstack([B2, D12])), column_lengths(np.hstack([C2, D21]).T)[:, None]
        blocks = A, B1, B2 / u, C1, C2 / y, D11, D12 / u, D21 / y
        if not all(np.isfinite(M).all() for M in blocks):
            raise np.linalg.LinAlgError("These units overflow.")
        plant = self.plant._with(**dict(zip(BLOCKS, blocks, strict=True)))
        return replace(self, plant=plant, units=self.units * units, w=self.w * w, z=self.z * z)

    def signals(self, side: int, family: Family | None) -> Signals | None:
        """Return a family of this plant (side 0) or of its transpose (side 1) as the user's."""
        if family is None or not len(family.Lambda):
            return None
        if any(np.iscomplexobj(M) for M in family):
            (Xi, H), L = (np.hstack([M.real, M.imag]) for M in family[:2]), family.Lambda
            family = Family(Xi, H, np.block([[L.real, L.imag], [-L.imag, L.real]]))
        units = self.units if side else 1 / self.units
        Xi, sizes = units[:, None] * family.Xi, units
        if self.T is not None:
            T = self.T if side else np.linalg.inv(self.T).T
            Xi, sizes = T @ Xi, np.linalg.norm(T * units, axis=1)
        factor = (self.w if side else self.z) * math.sqrt(2 * self.shift if self.continuous else 1)
        H = factor * (family.H if (port := self.ports[side]) is None else port @ family.H)
        return Signals(Xi, H, family.Lambda, np.append(sizes, np.full(len(H), factor)))

    def _discrete(self) -> Scaled:
        """Apply the bilinear map, about a frequency that is central and clear of the poles."""
        shift = clear_shift(self.plant.A)
        image = Bilinear.to_circle(shift, 0.0).system(whole_system(self.plant), 1.0)
        plant = partitioned(image, self.plant.nw, self.plant.nz)
        plant = plant._with(D22=np.zeros_like(plant.D22))
        return replace(self, plant=plant, shift=shift, continuous=True).balanced(1.0)


def _directions(M: Array) -> Array | None:
    """Return an orthonormal basis that spans the columns, if that is much shorter than they are."""
    return np.linalg.qr(M)[0] if len(M) > 2 * M.shape[1] + 20 else None
