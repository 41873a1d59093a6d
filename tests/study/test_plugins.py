import numpy as np
import pandas as pd
import pytest
from helpers import BIVARIATE, ROOT, STUDY_FILE, run_here
from scipy.stats import norm

import mfhsim

FLAKY = """
import numpy as np
LIMIT = 2.5
def flaky(case, level):
    if case.y[0, 0] > LIMIT:
        raise ZeroDivisionError("too large")
    return case.estimate - 1.96 * case.sd, case.estimate + 1.96 * case.sd
"""


def test_the_documented_example_runs_on_worker_processes(tmp_path, cli):
    assert cli("init", tmp_path, "--example", "plugin")[0] == 0
    code, study = (tmp_path / "my_plugin.py").read_text(), (tmp_path / "study.toml").read_text()
    assert code in (page := (ROOT / "docs/plug-ins.md").read_text())
    assert study in page
    assert len((code + study).splitlines()) < 30
    summary = mfhsim.run_study(tmp_path / "study.toml", tmp_path / "out", workers=1, report=False).summary
    assert len(summary) == 12
    assert (summary["failure_rate"] == 0).all()
    lengths = summary.pivot(index=["estimator", "m"], columns="method", values="mean_length")
    assert (lengths["student"] / lengths["naive"]).loc["clipped", 20] == pytest.approx(2.093024 / 1.959964, rel=1e-5)


def test_plug_ins_reproduce_the_built_in_ones(tmp_path):
    def my_moment(y, X, D):
        return max(y.var(ddof=1) - D.mean(), 0)

    def my_naive(case, level):
        return case.estimate + np.outer([-1, 1], norm.ppf(0.5 + level / 2) * case.sd)

    scenario = {"name": "a", "A": [[4.0]], "sampling_variances": [1.0, 2.0]}
    study = {"replicates": 30, "m": [30], "estimators": ["moment", my_moment], "methods": ["naive", my_naive]}
    summary = run_here(study | {"scenario": [scenario]}, tmp_path).summary
    assert len(summary) == 4
    assert np.ptp(summary["error"]) < 1e-8


def test_a_users_structure_design_and_generator(tmp_path):
    def exchangeable(psi):
        return psi[0] ** 2 + psi[1] ** 2 * np.eye(2)

    def design(m):
        return np.tile(np.eye(2), (m, 1, 1)), np.tile(np.eye(2), (m, 1, 1))

    def noiseless(rng, X, D, A):
        theta = 3 * rng.normal(size=X.shape[:2])
        return theta, theta

    scenario = {
        "name": "a",
        "s": 2,
        "structure": exchangeable,
        "params": {"psi": [1.0, 1.0]},
        "design": design,
        "generator": noiseless,
    }
    summary = run_here(
        {"replicates": 5, "n_boot": 10, "m": [12], "methods": ["direct", "bootstrap"], "scenario": [scenario]}, tmp_path
    ).summary
    row = summary.set_index("method").loc["direct"]
    assert (row["coverage"], row["error_estimator"], row["structure"]) == (
        pytest.approx(1),
        "indicator",
        "exchangeable",
    )


def test_a_failure_is_counted_shown_and_replayed(tmp_path, cli):
    (tmp_path / "flaky_method.py").write_text(FLAKY)
    study = tmp_path / "s.toml"
    study.write_text(
        STUDY_FILE.replace("n_boot = 40", "methods = ['naive', 'flaky_method:flaky']").replace("[15, 30]", "[15]")
    )
    with pytest.warns(mfhsim.MfhsimWarning, match=r"replicate \d+: flaky raised ZeroDivisionError: too large"):
        summary = run_here(study, tmp_path / "out").summary.set_index("method")
    failed = pd.read_csv(tmp_path / "out" / "exceptions.csv")["replicate"]
    assert summary["failure_rate"].tolist() == pytest.approx([len(failed) / 200, 0])
    assert summary.loc["flaky", "coverage"] < 1 - len(failed) / 200
    assert f"{len(failed)} failures" in cli("status", tmp_path / "out")[1]
    status, _, trace = cli("replay", study, "--replicate", failed[0])
    assert (status, "flaky_method.py" in trace) == (1, True)
    assert cli("replay", study, "--replicate", min(set(range(200)) - set(failed)))[0] == 0
    (tmp_path / "flaky_method.py").write_text(FLAKY.replace("2.5", "3.25"))
    with pytest.raises(mfhsim.InputError, match="change of methods"):
        run_here(study, tmp_path / "out")


@pytest.mark.parametrize(
    ("result", "message"),
    [(np.eye(3), "shape"), (-np.eye(2), "negative variance"), (np.full((2, 2), np.nan), "not finite")],
)
def test_an_estimator_that_always_fails_still_ends_in_a_table(result, message, tmp_path):
    results = run_here(
        {"replicates": 4, "m": [15], "estimators": [lambda y, X, D: result], "scenario": [BIVARIATE]}, tmp_path
    )
    assert results.summary[["coverage", "failure_rate"]].to_numpy().tolist() == [[0, 1]] * 2
    assert message in results.exceptions["message"][0]
