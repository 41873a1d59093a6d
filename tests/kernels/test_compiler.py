import os
import shutil
import subprocess
import sys

from helpers import ROOT

from mfhsim.kernels import compiler

USE = """
import numpy as np
import mfhsim
identity = np.tile(np.eye(3), (15, 1, 1))
Y = 2 * np.random.default_rng(1).normal(size=(200, 15, 3))
print(mfhsim.fit_many(Y, identity, identity, "rao_yu", "ml").A.tobytes().hex())
"""


def test_workers_that_start_at_once_compile_once_and_write_nothing_in_the_install(tmp_path):
    shutil.copytree(ROOT / "mfhsim", tmp_path / "site" / "mfhsim", ignore=shutil.ignore_patterns("__pycache__"))
    before = sorted((tmp_path / "site").rglob("*"))
    options = {
        "cwd": tmp_path / "site",
        "env": os.environ | {"MFHSIM_CACHE_DIR": str(tmp_path / "cache")},
        "text": True,
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    workers = [subprocess.Popen([sys.executable, "-B", "-c", USE], **options, **pipes) for _ in range(3)]
    outputs, notices = zip(*(worker.communicate() for worker in workers), strict=True)
    assert outputs[0]
    assert len(set(outputs)) == 1  # the worker that compiled and those that loaded its cache agree to the bit
    assert sum("compiling" in notice for notice in notices) == 1
    assert sorted((tmp_path / "site").rglob("*")) == before


def test_an_unusable_cache_folder_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MFHSIM_CACHE_DIR", str(tmp_path / "file" / "below"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert compiler.cache_folder.__wrapped__().parent == tmp_path / "mfhsim"
