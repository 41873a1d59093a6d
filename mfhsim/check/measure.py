"""One method's coverage and length under one truth, area by area.

The replicates are those of a study of the same cell. Nothing is stored, which is far quicker than a study with a row
for each area.
"""

import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..analysis.medians import Histogram
from ..analysis.moments import McEstimate, mean_of
from ..intervals import normal
from ..intervals.inference import View
from ..simulate.batch import Batch
from ..simulate.cell import Cell
from .targets import Scored

LEAST_REPLICATES = 256
# A method that bootstraps or samples a posterior costs about ten times more, and stops sooner.
MOST_REPLICATES, MOST_COSTLY_REPLICATES = 8192, 2048
_MOST_NUMBERS = 30_000_000  # targets times replicates


class Measured(NamedTuple):
    """Coverages are of the cell's n targets."""

    replicates: int
    by_component: dict[int, McEstimate]  # averaged over its targets
    worst: int  # the target that is covered least often
    worst_coverage: McEstimate
    relative_length: McEstimate  # the median, over replicates, of the mean length over the direct interval's
    unusable: McEstimate  # the share of intervals that are absent or infinite


@dataclass
class Measurement:
    """Of a cell with one method and level."""

    cell: Cell
    scored: Scored

    def _batch(self, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The coverage (n, r), its paired estimate or NaN, and the length (n, r) over the direct interval's."""
        cell, (method,), (level,) = self.cell, self.cell.methods, self.cell.spec.levels
        assert method.interval is not None
        batch = Batch(cell, first, cell.sampler.draw(first, cell.batch))
        scores = batch.truth.coverage(method.interval(batch.inference, level))
        covered = scores["conditional" if cell.validity.conditional else "hit"]
        paired = np.full(covered.shape, np.nan)
        if cell.validity.paired and method.smooth(cell.resampling):
            oracle = batch.truth.coverage(method.interval(batch.inference.viewed(View(oracle=True)), level))
            paired = np.where(np.isinf(oracle["size"]), np.nan, covered - oracle["conditional"] + level)
        direct = normal.direct(batch.inference, level)
        no_direct_estimate = np.where((scores["size"] > 0) & np.isfinite(scores["size"]), np.nan, scores["size"])
        with np.errstate(invalid="ignore"):
            ratio = np.where(
                direct.lower < direct.upper, scores["size"] / (direct.upper - direct.lower), no_direct_estimate
            )
        return covered.astype(np.float32), paired.astype(np.float32), ratio.astype(np.float32)

    def _summary(self, covered: np.ndarray, paired: np.ndarray, ratio: np.ndarray) -> Measured:
        weights, component = self.scored.weight, self.scored.component
        counted = weights > 0
        ratio = ratio[counted]
        if not np.isnan(paired).any() and (weights @ paired).var() < (weights @ covered).var():
            covered = paired
        by_component = {
            a: mean_of(np.average(covered[component == a], axis=0, weights=weights[component == a]))
            for a in np.unique(component).tolist()
        }
        # The lowest of many noisy means is too low. So half the replicates pick the area, and the rest measure it.
        picking, measuring = np.split(covered, 2, axis=1)
        worst = int(np.where(counted, picking.mean(axis=1), np.inf).argmin())
        return Measured(
            replicates=covered.shape[1],
            by_component=by_component,
            worst=worst,
            worst_coverage=mean_of(measuring[worst].astype(float)),
            relative_length=Histogram.of(np.nanmean(ratio, axis=0)).median(),
            unusable=mean_of(((ratio == 0) | np.isinf(ratio)).mean(axis=0)),
        )

    def run(self, target_mcse: float, stop: threading.Event) -> Measured | None:
        """Double the replicates until every coverage has that standard error, or up to the cap; None if stopped."""
        cell, (method,) = self.cell, self.cell.methods
        costly = method.fits_for_each_data_set(cell.spec.n_boot, cell.fitter.structure.k) > 1
        most = min(MOST_COSTLY_REPLICATES if costly else MOST_REPLICATES, _MOST_NUMBERS // cell.targets.n)
        batches: list[tuple[np.ndarray, ...]] = []
        wanted = LEAST_REPLICATES
        while not stop.is_set():
            batches.append(self._batch(len(batches) * cell.batch))
            if len(batches) * cell.batch >= wanted:
                measured = self._summary(*(np.hstack(parts) for parts in zip(*batches, strict=True)))
                mcse = max(estimate.mcse for estimate in [*measured.by_component.values(), measured.worst_coverage])
                if mcse <= target_mcse or 2 * wanted > most:
                    return measured
                wanted *= 2
        return None
