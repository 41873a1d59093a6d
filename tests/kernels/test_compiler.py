import os
import shutil
import subprocess
import sys

from helpers import ROOT

from mfhsim.kernels import compiler

USE = """
import numpy as np
from mfhsim.kernels.predict import colour
print(colour(np.zeros(1), np.full((1, 1, 1, 1), 2.0), np.full((1, 1, 1, 1), 3.0)).item())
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
    assert outputs == ("6.0\n",) * 3
    assert sum("compiling" in notice for notice in notices) == 1
    assert sorted((tmp_path / "site").rglob("*")) == before


def test_an_unusable_cache_folder_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("MFHSIM_CACHE_DIR", str(tmp_path / "file" / "below"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert compiler.cache_folder.__wrapped__().parent == tmp_path / "mfhsim"
