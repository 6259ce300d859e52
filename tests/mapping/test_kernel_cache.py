import subprocess
import sys

import numba
import numpy as np
import pytest

from trace_core.jit import lean

ENTRY = """
from helper import value
from trace_core.jit import shared_kernel

@shared_kernel
def entry():
    return value()

print(entry(), "loaded" if entry.stats.cache_hits else "compiled")
"""
HELPER = """
from trace_core.jit import lean

@lean
def value():
    return {}
"""


def test_a_kernel_is_cached_until_a_neighbouring_file_changes(tmp_path):
    def run(value):
        (tmp_path / "helper.py").write_text(HELPER.format(value))
        command = [sys.executable, "-B", tmp_path / "entry.py"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    (tmp_path / "entry.py").write_text(ENTRY)
    assert [run(1), run(1), run(2)] == ["1 compiled", "1 loaded", "2 compiled"]


def test_a_lean_helper_is_compiled_without_numbas_runtime():
    with pytest.raises(numba.NumbaError, match="NRT"):
        lean(lambda: np.empty(1)[0]).compile(())
