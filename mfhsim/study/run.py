"""Running a plan: in full on workers, as a pilot for its cost, or one replicate alone."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from .backlog import Backlog
from .cell import Experiment
from .folder import Say, open_folder, shard_folder
from .plan import Plan
from .progress import Progress
from .simulate import simulate
from .store import Store, encode, gaps
from .task import thread_pools

MAX_SHARDS = 100_000


def _compile(plan: Plan) -> None:
    """Compile the kernels once here, rather than have every worker wait for them."""
    import numpy as np

    from ..kernels.predict import colour
    from ..kernels.quantiles import smooth_quantiles

    for s, key in {cell.s: cell.key for cell in plan.manifest.cells}.items():
        experiment = Experiment(replace(plan.cells[key], estimator="reml", methods=["naive"]))
        if experiment.batch > 1:
            experiment.batch = 1
            simulate(experiment, 0, 1)
        colour(np.zeros(1), np.ones((1, 1, s, s)), np.ones((1, 1, 1, s)))
    smooth_quantiles(np.zeros((1, 1)), np.ones((1, 1)), np.ones(1), 0.25)


def execute(
    plan: Plan,
    out: Path,
    workers: Callable[[], AbstractContextManager[tuple[Any, int]]],
    shard: tuple[int, int] | None,
    say: Say,
    show: Callable[[Progress], None],
    finish: Callable[[Path], None],
) -> None:
    """Compute what the folder lacks, then call `finish` while it is still locked. Workers start only if needed."""
    manifest = plan.manifest
    if shard is not None:
        if not 1 <= shard[0] <= shard[1] <= MAX_SHARDS:
            raise InputError(f"shard {shard[0]}/{shard[1]} must be K/N with 1 <= K <= N <= {MAX_SHARDS:,}")
        if manifest.study["target_mcse"]:
            raise InputError("target_mcse cannot go with --shard: a shard does not see the whole cell's standard error")
        manifest, out = replace(manifest, shard=list(shard)), shard_folder(out, shard)

    def report(progress: Progress) -> None:
        show(progress)
        progress.write(out)

    with open_folder(out, manifest, say) as store, thread_pools().limit(limits=1):
        backlog = Backlog(store, manifest)
        if backlog.missing:
            from .runner import Driver

            _compile(plan)
            with workers() as (client, capacity):
                Driver(client, plan, backlog, capacity, report).run()
        finish(out)


def pilot(plan: Plan, out: Path | None) -> pd.DataFrame:
    """By cell: replicates still to run, and their core-hours and megabytes, from timing a batch. Stores nothing."""
    _compile(plan)
    rows, stages = [], plan.manifest.stages
    for info in plan.manifest.cells:
        experiment, count, began = Experiment(plan.cells[info.key]), 0, time.process_time()
        with thread_pools().limit(limits=1):
            while count == 0 or time.process_time() - began < 0.1:
                table = simulate(experiment, count, count + max(count, info.batch))
                count += len(table)
        hours = (time.process_time() - began) / count / 3600
        stored = Store(out).chunks(info.key) if out else []
        least, most = (sum(stop - start for start, stop in gaps(stored, 0, n)) for n in (stages[0], stages[-1]))
        size = min(len(encode(info.key, table)[1]), table.nbytes) / len(table)
        cost = {"replicates": least, "core_hours": least * hours, "core_hours_at_cap": most * hours, "megabytes": least * size / 1e6}
        rows.append({"scenario": info.scenario, "estimator": info.estimator, "m": info.m} | cost)
    return pd.DataFrame(rows)
