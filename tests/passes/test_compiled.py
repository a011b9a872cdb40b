"""The kernels in a user's process: threads, forks, caches, and installs where they cannot load."""

import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest
import torch

import robustagg
from robustagg import aggregate
from robustagg.passes import compiled, kernels

PREAMBLE = """
import os, sys, warnings, torch, robustagg
points = torch.randn(9, 200_000, generator=torch.Generator().manual_seed(0))
"""


def run_python(program, folder=None, **environment):
    """Run PREAMBLE and `program` in a new process, which must succeed."""
    command = [sys.executable, "-c", PREAMBLE + program]
    subprocess.run(command, check=True, timeout=120, cwd=folder, env=os.environ | environment)


def copy_package_to(folder):
    package = Path(robustagg.__file__).parent
    shutil.copytree(package, folder / "robustagg", ignore=shutil.ignore_patterns("__pycache__"))


def updates(n, seed=0):
    """Return n updates that together are large enough for the kernels."""
    return torch.randn(n, 3_000_000 // n, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("n", [9, 300])
def test_the_bits_do_not_depend_on_the_number_of_threads(n, monkeypatch):
    results = []
    for threads in (1, 2, 3, 64):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        results.append(aggregate(updates(n)))
    for result in results:
        assert torch.equal(result.value, results[0].value)
        assert torch.equal(result.distances, results[0].distances)


def test_calls_from_several_threads_at_once():
    def median(seed):
        return aggregate(updates(9, seed)).value

    with ThreadPoolExecutor(4) as pool:
        for seed, value in enumerate(pool.map(median, range(8))):
            assert torch.equal(value, median(seed))


def test_a_forked_child_gets_the_same_result():
    run_python("""
torch.set_num_threads(2)
expected = robustagg.aggregate(points).value.numpy()
child = os.fork()
if child == 0:
    differs = (robustagg.aggregate(points).value.numpy() != expected).any()
    os._exit(int(differs))
_, status = os.waitpid(child, 0)
assert status == 0
""")


def test_small_calls_load_nothing_and_a_later_process_uses_the_cache():
    aggregate(updates(9))
    run_python("""
robustagg.aggregate(points[:, :50_000])
assert "numba" not in sys.modules
robustagg.aggregate(points)
from robustagg.passes.kernels import gram
assert gram.stats.cache_hits
assert not gram.stats.cache_misses
""")


def test_no_two_compiled_functions_share_a_name():
    """Numba could otherwise link one in place of the other, when it loads what different processes have cached."""
    names = [value.py_func.__qualname__ for value in vars(kernels).values() if hasattr(value, "py_func")]
    assert len(set(names)) == len(names) > 3


def test_code_that_was_cached_under_another_signature_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def double(number):
        return 2 * number

    first = numba.njit(double, cache=True)
    first.compile((numba.int64,))
    first.compile((numba.float64,))
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    shutil.copy(for_integers, for_floats)

    later = numba.njit(double, cache=True)
    assert compiled._compile_despite_cache_faults(later, (numba.float64,))(0.25) == 0.5


def test_an_install_with_nowhere_to_write(tmp_path):
    """Files stand where the cache's folders would go, which stops root too."""
    copy_package_to(tmp_path)
    blocked = tmp_path / "robustagg" / "passes" / "__pycache__"
    blocked.touch()
    program = """
warnings.simplefilter("error")
assert robustagg.aggregate(points).converged
assert os.getcwd() in robustagg.__file__
assert robustagg.passes.kernels.gram.signatures
"""
    run_python(program, tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR="")


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 processors")
@pytest.mark.parametrize(("name", "features"), [("generic", ""), ("haswell", "+avx,+avx2,+fma,+f16c")])
def test_older_processors(name, features, tmp_path):
    program = """
warnings.simplefilter("error")
for dtype in (torch.float32, torch.float16, torch.bfloat16):
    result = robustagg.aggregate(points.to(dtype))
    exact = points.to(dtype).double()
    torch.testing.assert_close(result.value, (result.influence @ exact).to(dtype))
    # At the median, the unit vectors towards the points cancel.
    directions = torch.nn.functional.normalize(exact - result.influence @ exact, dim=1)
    assert directions.mean(0).norm() < 1e-4
assert robustagg.passes.kernels.gram.signatures
"""
    run_python(program, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features, NUMBA_CACHE_DIR=str(tmp_path))


def test_a_damaged_cache_is_repaired_and_a_stale_one_is_not_used(tmp_path):
    copy_package_to(tmp_path)

    def run(cached):
        program = f"""
warnings.simplefilter("error")
robustagg.aggregate(points)
assert bool(robustagg.passes.kernels.gram.stats.cache_hits) is {cached}
"""
        run_python(program, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    run(cached=False)

    # Truncate one kernel's index and another's code.
    for path in [*tmp_path.rglob("*gram*.nbi"), *tmp_path.rglob("*weighted_sum*.nbc")]:
        path.write_bytes(path.read_bytes()[:20])
    run(cached=False)
    run(cached=True)

    # Numba by itself would not notice a change to this file.
    with (tmp_path / "robustagg" / "passes" / "vectors.py").open("a") as source:
        source.write("# changed\n")
    run(cached=False)


@pytest.mark.parametrize(
    ("breakage", "remedy"),
    [('sys.modules["numba"] = None', "Reinstall"), ('os.environ["NUMBA_DISABLE_JIT"] = "1"', "Unset")],
)
def test_without_kernels_the_plain_path_serves_and_says_so_once(breakage, remedy):
    run_python(f"""
{breakage}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert robustagg.aggregate(points).converged
    assert robustagg.aggregate(points).converged
assert len(caught) == 1
assert "{remedy}" in str(caught[0].message)
""")
