"""Measuring every candidate under every truth, on this machine's cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from typing import Any

import pandas as pd

from ..analysis.moments import with_mcse
from ..errors import UndefinedError
from ..model.design import Design
from ..run.plan import cell_specs
from ..simulate.cell import Cell, build_cell
from ..study.spec import Study
from ..study.sweep import Variant
from ..threads import one_thread
from .measure import Measured, Measurement
from .plan import Candidate
from .targets import CheckedTargets, Scored

Cells = dict[tuple[str, str], Cell]  # by the names of the candidate and the truth


def defined_cells(study: Study, chosen: Sequence[Candidate]) -> tuple[list[Candidate], Cells]:
    """The candidates that are defined on this design, and their cells."""
    defined = []
    cells: Cells = {}
    specs = [next(cell_specs(study, Variant({}, scenario))) for scenario in study.scenario]
    for candidate in chosen:
        try:
            own = [
                build_cell(replace(spec, estimator=candidate.estimator, methods=[candidate.method])) for spec in specs
            ]
        except UndefinedError:
            continue
        defined.append(candidate)
        cells |= {(candidate.name, cell.spec.scenario.name): cell for cell in own}
    return defined, cells


def _rows(scored: Scored, measured: Measured, design: Design) -> list[dict[str, Any]]:
    """One for each component. What is not by component is repeated."""
    shared = {
        "worst_area": scored.label[measured.worst],
        "worst_component": design.components[scored.component[measured.worst]],
        **with_mcse("worst_coverage", measured.worst_coverage),
        **with_mcse("relative_length", measured.relative_length),
        **with_mcse("unusable", measured.unusable),
        "replicates": measured.replicates,
    }
    return [
        {"component": design.components[a], **with_mcse("coverage", coverage), **shared}
        for a, coverage in measured.by_component.items()
    ]


def usable_cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def measure_all(
    cells: Cells, targets: CheckedTargets, target_mcse: float, workers: int, show: Callable[[int], None]
) -> pd.DataFrame:
    """A row for each candidate, truth and component. Threads will do, since the kernels release Python's lock."""
    stop = threading.Event()
    with one_thread(), ThreadPoolExecutor(workers) as pool:
        measurements = {key: Measurement(cell, targets.scored(cell)) for key, cell in cells.items()}
        longest_first = sorted(cells, key=lambda key: cells[key].batch)
        futures = {key: pool.submit(measurements[key].run, target_mcse, stop) for key in longest_first}
        try:
            show(0)
            for done, future in enumerate(as_completed(futures.values()), 1):
                future.result()
                show(done)
        finally:
            stop.set()
    rows = []
    for (method, truth), measurement in measurements.items():
        measured = futures[method, truth].result()
        assert measured is not None
        rows += [
            {"method": method, "truth": truth, **row} for row in _rows(measurement.scored, measured, targets.design)
        ]
    return pd.DataFrame(rows)
