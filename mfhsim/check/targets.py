"""What a check's intervals are for: every area and component of the table, or some differences of areas."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..intervals.targets import Difference
from ..model.design import Design
from ..simulate.cell import Cell


class Scored(NamedTuple):
    """About each of a cell's n targets."""

    label: list[Any]  # the area, or the pair of areas
    component: np.ndarray  # (n,)
    weight: np.ndarray  # (n,) in its component's average; 0 if the table has no such row


@dataclass(frozen=True)
class CheckedTargets:
    """`present` (m, s) marks the pairs of area and component that the table has."""

    design: Design
    present: np.ndarray
    differences: list[Difference]

    def __post_init__(self) -> None:
        observed = self.design.observed
        have_direct = [observed[[item.first, item.second], item.component].all() for item in self.differences]
        if self.differences and not any(have_direct):
            raise InputError(
                "a check compares lengths with the direct interval's, so one of its differences needs a direct "
                "estimate in both areas"
            )

    def tables(self) -> list[dict[str, Any]]:
        """The `[[target]]` tables of the study."""
        if not self.differences:
            return [{"kind": "component", "component": a + 1} for a in range(len(self.design.components))]
        return [
            {
                "kind": "area_difference",
                "name": f"component_{a + 1}_area_{i + 1}_minus_{j + 1}",
                "areas": [i + 1, j + 1],
                "component": a + 1,
            }
            for i, j, a, _ in self.differences
        ]

    def scored(self, cell: Cell) -> Scored:
        """In the order of a cell that was built from those tables."""
        if self.differences:
            component = np.array([item.component for item in self.differences])
            return Scored([item.label for item in self.differences], component, np.ones(len(component)))
        area, component = cell.targets.area, cell.targets.weight.argmax(axis=1)
        weight = np.concatenate([item.weights for item in cell.target_sets]) * self.present[area, component]
        return Scored([self.design.areas[i] for i in area], component, weight)
