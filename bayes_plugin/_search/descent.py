"""The best design for one choice of detectors: screen many starts, then follow gradients."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._arrays import Array, apply, transposed
from .._measurement.detector import Detector
from .._measurement.homodyne import HomodyneDetector
from .._measurement.kinds import counts_photons
from .._numerics.rules import sobol
from .._optics.symplectic import matrix_function, passive, polar, squeezer, thermal_frame
from .angle import best_angle
from .hardware import Hardware, detector_on
from .landscape import Designs, Landscape

_STEP = 1e-6
_MOST_RESOLVED = {1: 3000, 2: 15, 3: 5}  # photons in each counter while searching, by counters


class Found(NamedTuple):
    loss: float
    design: Designs
    detectors: list[Detector]


@dataclass(frozen=True)
class Template:
    """A detector for each searched mode, and the gates that may come before them."""

    landscape: Landscape
    hardware: Hardware
    kinds: tuple[str, ...]
    squeezes: bool = True
    displaces: bool = True
    only_pairs: bool = False  # two-mode squeezing and nothing else

    @cached_property
    def counted(self) -> Array:
        return np.array([counts_photons(kind) for kind in self.kinds])

    @cached_property
    def most_squeezing(self) -> float:
        # Any set of commuting quadratures can be reached without squeezing.
        needless = set(self.kinds) == {"homodyne"} and self.hardware.efficiency == 1
        if needless or not (self.squeezes and self.landscape.may_squeeze):
            return 0.0
        if self.hardware.max_squeezing is not None:
            return self.hardware.max_squeezing
        return (
            self.landscape.spare_squeezing + float(np.log(np.linalg.cond(self.landscape.cov))) / 4
        )

    @cached_property
    def moves(self) -> bool:
        return bool(self.displaces and self.landscape.may_squeeze and self.counted.any())

    def detectors(self, tops: Sequence[int]) -> list[Detector]:
        return [
            detector_on(self.hardware, kind, top)
            for kind, top in zip(self.kinds, tops, strict=True)
        ]

    def search(self, anchors: Sequence[Designs], rival: float) -> Found:
        """A costly search is given up early if it is far behind the loss `rival`."""
        modes, effort = self.landscape.modes, self.landscape.effort
        simple = self.most_squeezing == 0 and not self.moves
        first = detector_on(self.hardware, self.kinds[0])
        if simple and modes == 1 and isinstance(first, HomodyneDetector):
            return Found(*best_angle(self.landscape, first, anchors), [first])
        tried, followed = (1024, 10) if self.counted.all() and modes == 1 else (128, 4)
        if modes == 1 and not self.counted.any():
            tried, followed = 32, 3
        elif modes == 1 and not (self.most_squeezing and self.moves):
            tried, followed = (1, 1) if simple else (128, 3)
        elif self.only_pairs:
            tried, followed = 32, 1
        elif modes > 1 and self.counted.all():
            tried, followed = 512, 6
        starts = self._starts(anchors, max(min(tried, 32), int(tried * effort)))
        detectors = self._resolving(starts.at([0]), 40, 300)
        losses = self.landscape.losses(detectors, starts)
        chosen = _distinct(starts, losses, max(min(2, followed), round(followed * effort**0.5)))
        rough = sorted((self.descend(starts.at([k]), 12) for k in chosen), key=lambda f: f.loss)
        scale = min(rival, self.landscape.ensemble.variance - rival)
        lag = 0.05 if len(set(self.kinds)) > 1 else 0.5 if effort < 0.5 else np.inf
        if rough[0].loss > rival + lag * max(scale, 1e-300):
            return rough[0]
        iterations = round(20 + 60 * effort)
        finals = [self.descend(found.design, iterations) for found in rough[: 1 + len(rough) // 3]]
        best = min(finals, key=lambda found: found.loss)
        # A valley can lead to brighter designs, whose counters must then resolve more.
        for _ in range(3 if "counting" in self.kinds and modes == 1 and effort > 0.2 else 0):
            before, best = (
                best,
                min(best, self.descend(best.design, iterations), key=lambda f: f.loss),
            )
            if best.loss > before.loss * (1 - 1e-4):
                break
        return best

    def descend(self, start: Designs, iterations: int) -> Found:
        detectors, (unitary, z) = (
            self._resolving(start, 8, 40 * iterations),
            polar(start.matrices[0]),
        )
        modes = self.landscape.modes
        upper = np.triu_indices(modes)
        phased = [kind == "homodyne" for kind in self.kinds]
        turns = np.where(np.eye(modes), phased, True).ravel()
        free = np.concatenate(
            [
                np.full(2 * len(upper[0]), self.most_squeezing > 0),
                turns,
                np.tile(self.counted, 2) & self.moves,
            ]
        )
        origin = np.concatenate(
            [z[upper].real, z[upper].imag, np.zeros(modes**2), start.positions[0]]
        )

        def designs(x: Array) -> Designs:
            full = np.tile(origin, (len(x), 1))
            full[:, free] = x
            real, imaginary, h, positions = np.split(
                full, np.cumsum([len(upper[0])] * 2 + [modes**2]), axis=1
            )
            zs = np.empty((len(x), modes, modes), complex)
            zs[:, *upper] = zs[:, *upper[::-1]] = real + 1j * imaginary
            h = h.reshape(zs.shape) * (1 + 1j) / 2
            turned = matrix_function(h + transposed(h).conj(), lambda angle: np.exp(1j * angle))
            return self._allowed(turned @ unitary, zs, positions)

        first = float(self.landscape.losses(detectors, designs(origin[None, free]))[0])
        if not free.any():
            return Found(first, designs(origin[None, free]), detectors)
        variance = self.landscape.ensemble.variance
        scale = max(min(first, variance - first), 1e-6 * first, 1e-300)
        steps = np.vstack([np.zeros(free.sum()), _STEP * np.eye(free.sum())])

        def objective(x: Array) -> tuple[float, Array]:
            losses = (self.landscape.losses(detectors, designs(x + steps)) - first) / scale
            return losses[0], (losses[1:] - losses[0]) / _STEP

        options = {
            "maxiter": iterations,
            "maxfun": 2 * iterations,
            "ftol": 1e-7 if modes == 1 and self.landscape.effort > 0.2 else 3e-6,
            "gtol": 2e-5,
        }
        best = optimize.minimize(
            objective, origin[free], jac=True, method="L-BFGS-B", options=options
        )
        return Found(first + scale * float(best.fun), designs(best.x[None]), detectors)

    def _resolving(self, design: Designs, least: int, most: int) -> list[Detector]:
        """Detectors whose counters resolve enough photons for designs near this one."""
        if "counting" not in self.kinds:
            return self.detectors([0] * len(self.kinds))
        most = min(most, _MOST_RESOLVED[len(self.kinds) if self.counted.sum() > 1 else 1])
        most = min(most, self.landscape.most_resolved if self.counted.all() else 20)
        tops = self.landscape.photons(design, 1e-3)
        return self.detectors([min(max(int(1.5 * top), least), most) for top in tops])

    def _allowed(self, unitaries: Array, z: Array, positions: Array) -> Designs:
        if self.only_pairs:
            unitaries, z = 0 * z + np.eye(2), z * (1 - np.eye(2))
        matrices = passive(unitaries)
        if self.most_squeezing:
            matrices = matrices @ squeezer(z, self.most_squeezing)
        return Designs(matrices, positions if self.moves else matrices @ self.landscape.mean)

    def _starts(self, anchors: Sequence[Designs], count: int) -> Designs:
        """The anchors, and quasi-random designs around them."""
        landscape, modes = self.landscape, self.landscape.modes
        uniforms = sobol(4 * modes**2 + 2 * modes + 4, int(np.log2(count)), seed=1)
        strength, reach, node, style = uniforms[:, :4].T
        normals = special.ndtri(uniforms[:, 4:])
        means, typical = landscape.landmarks(node)
        frames = [thermal_frame(landscape.cov), thermal_frame(typical), np.eye(2 * modes)]
        fixed = Designs(
            np.concatenate([frames, *(anchor.matrices for anchor in anchors)]),
            np.concatenate([np.zeros((3, 2 * modes)), *(anchor.positions for anchor in anchors)]),
        )
        draws = (normals[:, : 4 * modes**2 : 2] + 1j * normals[:, 1 : 4 * modes**2 : 2]).reshape(
            -1, 2, modes, modes
        )
        z = (draws[:, 0] + transposed(draws[:, 0])) / (2 * modes**0.5) * strength[:, None, None]
        left, _, right = np.linalg.svd(draws[:, 1])
        around = fixed.matrices[np.arange(len(z)) % len(fixed.matrices)]
        unitaries, z = polar(passive(left @ right) @ squeezer(z) @ around)
        if modes == 1 and not self.counted.any():  # half scan one amplified quadrature
            angles = 2 * np.pi * np.arange(len(z) // 2)[:, None, None] / len(z)
            unitaries[::2], z[::2] = np.exp(-1j * angles), -2.5 * np.exp(2j * angles)
        matrices = self._allowed(unitaries, z, means).matrices
        spread = np.sqrt(np.einsum("nij,jk,nik->ni", matrices, landscape.cov, matrices))
        scatter = normals[:, -2 * modes :] * reach[:, None]
        positions = np.select(
            [style[:, None] < 0.55, style[:, None] < 0.85],
            [2 * spread * scatter, scatter - apply(matrices, means)],  # the second nulls a state
            matrices @ landscape.mean * (style[:, None] < 0.93),
        )
        return self._allowed(
            *polar(np.concatenate([fixed.matrices, matrices])),
            np.concatenate([fixed.positions, positions]),
        )


def _distinct(designs: Designs, losses: Array, count: int) -> list[int]:
    """The best designs that are not near a better one."""
    features = np.hstack([designs.matrices.reshape(len(losses), -1), designs.positions])
    if designs.positions.shape[1] == 2 and np.ptp(polar(designs.matrices)[1].real) > 1e-9:
        unitaries, z = polar(designs.matrices)  # a last phase does not make a design different
        centre = (designs.positions @ [1, 1j]) / unitaries[:, 0, 0]
        features = np.column_stack([2 * z[:, 0, 0], centre / 2])
    chosen: list[int] = []
    left = np.argsort(losses, kind="stable")
    while len(left) and len(chosen) < count:
        chosen.append(int(left[0]))
        left = left[np.linalg.norm(features[left] - features[left[0]], axis=1) > 0.45]
    return chosen
