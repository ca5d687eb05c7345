"""The compiled loops without a cache or a compiler, and under Ctrl-C."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from experiments import simulated

import blockreg as br

SCRIPT = """
import blockreg as br
maize = br.datasets.load_maize().assign(row=range(30))
print(br.make_blocks(maize[:6], "height").tolist())
print(br.randomize(maize, balance="row + height", p_accept=0.01, rng=1).draws(40).sum(axis=0))
print(br.ate("height ~ 1", maize, treat="crossed").fit().randomization_test(reps=50).pvalue)
"""


@pytest.mark.parametrize("disable_jit", ["0", "1"])
def test_no_folder_for_a_cache_is_needed(disable_jit, tmp_path, capsys):
    # A file in a folder's place stops every user from writing there, root included.
    package = tmp_path / "blockreg"
    shutil.copytree(Path(br.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "home"))
    environment = os.environ | places | {"NUMBA_DISABLE_JIT": disable_jit}
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, text=True
    )
    exec(SCRIPT)
    assert printed == capsys.readouterr().out
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.fixture
def interrupt_after():
    """Raises KeyboardInterrupt, as Ctrl-C does, after some seconds of work."""
    if not hasattr(signal, "setitimer"):
        pytest.skip("This platform has no interval timers.")
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    yield lambda seconds: signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, before)


@pytest.mark.parametrize("name", ["draws", "blocks"])
def test_an_interrupt_stops_a_call_and_leaves_it_repeatable(name, interrupt_after):
    data = simulated([(150, 150)])
    plan = br.randomize(data, balance="x0 + x1 + x2", rng=1)
    call = {"draws": lambda: plan.draws(50), "blocks": lambda: br.make_blocks(data, "x0 + x1")}
    expected = call[name]()
    for seconds in np.linspace(0.02, 0.06, 15):
        with pytest.raises(KeyboardInterrupt):
            interrupt_after(seconds)
            for _ in range(1000):
                call[name]()
    assert np.array_equal(call[name](), expected)
