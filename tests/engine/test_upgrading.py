"""The kernel cache, when the package changes under a live process."""

import os
import shutil
import sys

import pytest

from support import ROOT, run

PROGRAM = """
import importlib, os, pathlib, sir_pipeline

def upgrade():
    path = pathlib.Path(sir_pipeline.__path__[0], "engine/codes.py")
    before = path.stat()
    path.write_bytes(path.read_bytes()[:-1] + b" ")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

{after_import}
import numba.extending
from sir_pipeline.engine.lanes.compiling import Compiled

def two(): ...

@numba.extending.overload(two)
def _two():
    {while_compiling}
    return lambda: 2

@Compiled
def doubled(x):
    return two() * x

assert doubled(4) == 8
"""
RELOADED = "import sir_pipeline.engine.codes; upgrade(); importlib.reload(sir_pipeline.engine.sources)"


@pytest.mark.parametrize(
    ("after_import", "while_compiling", "stored"),
    [("", "", 1), ("upgrade()", "", 0), ("", "upgrade()", 0), (RELOADED, "", 0)],
    ids=["no upgrade", "after the import", "while compiling", "reloaded"],
)
def test_only_code_that_is_still_on_the_disk_is_stored(tmp_path, after_import, while_compiling, stored):
    shutil.copytree(ROOT / "sir_pipeline", tmp_path / "sir_pipeline")
    (tmp_path / "notebook.py").write_text(PROGRAM.format(after_import=after_import, while_compiling=while_compiling))
    run(sys.executable, "notebook.py", cwd=tmp_path, env=os.environ | {"SIR_PIPELINE_CACHE": str(tmp_path / "cache")})
    assert len(list(tmp_path.glob("cache/**/*.nbc"))) == len(list(tmp_path.glob("cache/**/seal"))) == stored
