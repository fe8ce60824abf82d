"""roq_burst.py on its own, wherever people put it. Each case is a new process that cannot see the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

MODULE = Path(__file__).resolve().parent.parent / "roq_burst.py"

# Three depths of use, each of which includes the one before. Compiling is what takes the time.
WAVEFORM = """
import numpy as np
t, f = np.arange(512) / 32, np.fft.rfftfreq(512, 1 / 32)
data = np.fft.rfft(30 * np.exp(-0.5 * (t - 8) ** 2) * np.sin(np.pi * (t - 8))) / 32
assert np.abs(rb.sine_gaussian(f, 1.0, 0.5, 8.0, 30.0) - data).max() < 1e-10
"""
LIKELIHOOD = f"""{WAVEFORM}
import pickle
full = pickle.loads(pickle.dumps(rb.FullLikelihood(rb.sine_gaussian, f, data)))
peak = 2 * np.sum(np.abs(data) ** 2) / 16
assert abs(full([1.0, 0.5, 8.0, 30.0]) - peak) < 1e-8
"""
SAMPLER = f"""{LIKELIHOOD}
bounds = {{"alpha": (0.5, 2.0), "f0": (0.2, 1.0)}}
like = rb.ROQLikelihood(rb.build_rule(rb.sine_gaussian, f, bounds), data, tc_range=(7, 9))
chain = rb.metropolis(like, {{**bounds, "tc": (7, 9), "amplitude": (1, 60)}}, 20_000, seed=1)
assert np.all(np.abs(chain.samples.mean(axis=0) - [1, 0.5, 8, 30]) < 0.3 * chain.samples.std(axis=0))
assert abs(peak - chain.log_likelihood.mean() - 2) < 0.2  # Half the number of parameters.
"""

IMPORT = """
import gc, logging, os, random, signal, sys, threading, warnings
import numba, numba.core.event, numpy as np, scipy.fft, scipy.special

def snapshot():
    return {
        "environment": dict(os.environ),
        "paths": (os.getcwd(), list(sys.path), list(sys.meta_path)),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "logging": (logging.root.level, list(logging.root.handlers)),
        "signals": [signal.getsignal(number) for number in signal.Signals],
        "interpreter": (threading.active_count(), gc.isenabled(), sys.getrecursionlimit(), sys.excepthook),
        "random": (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2:]),
        "numpy": (np.geterr(), np.get_printoptions()),
        "subnormals": float(np.float64(1e-308) / 100),
        "numba": {key: value for key, value in vars(numba.config).items() if key.isupper()},
    }

before, modules = snapshot(), set(sys.modules)
with numba.core.event.install_recorder("numba:compile") as compilations:
    import roq_burst as rb
    assert not compilations.buffer, "importing compiled something"
    after, packages = snapshot(), {name.partition(".")[0] for name in set(sys.modules) - modules}
    rb.fast_exp(1.0)
    assert compilations.buffer, "the recorder is deaf"
assert before == after, [key for key in before if before[key] != after[key]]
assert packages - sys.stdlib_module_names <= {"roq_burst", "numpy", "scipy", "numba", "llvmlite"}, packages
"""


def python(code, folder, home, prefix=()):
    """Run code that must succeed and print nothing, with every cache in `folder` or `home`."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "PYTHON", "XDG_"))}
    environment |= {"HOME": str(home), "IPYTHONDIR": str(home / "ipython")}
    command = [*prefix, sys.executable, "-c", code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", ""), done.stdout + done.stderr


def place(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(MODULE, path)
    return path.parent


def compiled(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*.nbc")}


def test_importing_compiles_nothing_prints_nothing_and_changes_nothing(tmp_path):
    python(IMPORT, place(tmp_path / "roq_burst.py"), tmp_path)


@pytest.mark.slow
def test_under_another_name_then_moved_with_its_cache_then_inside_a_package(tmp_path):
    folder = place(tmp_path / "first" / "quadrature.py")
    python("import quadrature as rb" + SAMPLER, folder, tmp_path)
    cache = compiled(folder / "__pycache__")
    assert cache

    folder = folder.rename(tmp_path / "second")
    python("import quadrature as rb" + SAMPLER, folder, tmp_path)
    assert compiled(folder) == cache, "the moved cache was not used"

    # The cache now speaks of a module that can no longer be imported by that name.
    (folder / "__init__.py").touch()
    python("from second import quadrature as rb" + LIKELIHOOD, tmp_path, tmp_path)


@pytest.mark.parametrize("damaged", ["*.nbi", "*.nbc"])
@pytest.mark.slow
def test_with_emptied_cache_files(tmp_path, damaged):
    folder = place(tmp_path / "roq_burst.py")
    python("import roq_burst as rb" + WAVEFORM, folder, tmp_path)
    files = list(folder.rglob(damaged))
    for path in files:
        path.write_bytes(b"")
    python("import roq_burst as rb" + WAVEFORM, folder, tmp_path)
    assert any(path.stat().st_size for path in files)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX's limit on a file's size")
@pytest.mark.slow
def test_a_full_disk_stops_nothing_and_leaves_no_earlier_versions_code_in_use(tmp_path):
    path = tmp_path / "roq_burst.py"
    path.write_text(
        MODULE.read_text(encoding="utf-8").replace("total * x + coef", "total * x - coef"), encoding="utf-8"
    )
    call = "import math, roq_burst as rb; is_right = abs(rb.fast_sincos(1)[0] - math.sin(1)) < 1e-14; "
    python(call + "assert not is_right", tmp_path, tmp_path)
    place(path)
    no_room = "import resource as r, sys; sys.dont_write_bytecode = True; r.setrlimit(r.RLIMIT_FSIZE, (4000, 4000))\n"
    killed = "import numba.core.caching as c; c.IndexDataCacheFile._save_data = lambda *_: __import__('os')._exit(0)\n"
    for before in (no_room, killed, ""):
        python(before + call + "assert is_right", tmp_path, tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("writable_home", [True, False])
@pytest.mark.slow
def test_in_a_read_only_folder(tmp_path, writable_home):
    prefix = []
    if os.geteuid() == 0:  # Root ignores permissions, unless its child gives up that power.
        if not shutil.which("setpriv"):
            pytest.skip("as root, needs setpriv to make a folder unwritable")
        prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]
    folder = place(tmp_path / "locked" / "roq_burst.py")
    folder.chmod(0o555)
    try:
        python("import roq_burst as rb" + WAVEFORM, folder, tmp_path if writable_home else folder, prefix)
    finally:
        folder.chmod(0o755)
    assert os.listdir(folder) == ["roq_burst.py"], "the folder was writable after all"
    assert bool(compiled(tmp_path)) == writable_home


@pytest.mark.parametrize("namespace", ["{}", "{'__name__': 'cell', '__file__': 'gone.py'}", "globals()"])
@pytest.mark.slow
def test_run_by_exec(tmp_path, namespace):
    code = f"""
import pathlib
from types import SimpleNamespace
space = {namespace}
exec(pathlib.Path("text").read_text(encoding="utf-8"), space)
rb = SimpleNamespace(**space)
"""
    python(code + WAVEFORM, place(tmp_path / "text"), tmp_path)


@pytest.mark.slow
def test_pasted_into_a_notebook_cell_twice(tmp_path):
    code = f"""
import pathlib
from IPython.core.interactiveshell import InteractiveShell
shell, text = InteractiveShell.instance(), pathlib.Path("text").read_text(encoding="utf-8")
everyday_names = "import types; norm = overlap = wait = field = fields = time = evidence = 0.9"  # Cells share these.
own = "assert pickle.loads(pickle.dumps(FullLikelihood(lambda f, a: gaussian_pulse(f, a), f, data)))([1, 8, 1]) < 0"
for cell in (text, text, everyday_names, {SAMPLER.replace("rb.", "")!r}, own):
    shell.run_cell(cell, store_history=True).raise_error()
"""
    python(code, place(tmp_path / "text"), tmp_path)


LORENTZIAN = """
@_inlined()
def _lorentzian_spectrum(f, shape, h):
    for k in range(f.size):
        h[2 * k] = 1 / (1 + (f[k] / shape[0]) ** 2)
        h[2 * k + 1] = 0.0


@_built_in(_lorentzian_spectrum, positive=("width",))
def lorentzian(f, width, tc=0.0, amplitude=1.0):
    return _waveform("lorentzian", f, (width,), tc, amplitude)
"""
USE_LORENTZIAN = """
import numba, numpy as np, roq_burst as rb
f = np.arange(400) / 4
h = 3 / (1 + (f / 2) ** 2) * np.exp(-2j * np.pi * f * 0.5)
assert np.allclose(numba.njit(lambda f: rb.lorentzian(f, 2, 0.5, 3))(f), h)
rb.build_rule(rb.lorentzian, f, {"width": (1, 4)}).save("rule.npz")
like = rb.ROQLikelihood(rb.load_rule("rule.npz"), h, tc_range=(0, 1))
assert abs(like([2, 0.5, 3]) - (np.sum(abs(h) ** 2) - 9 / 2) / 2) < 1e-3
"""


@pytest.mark.slow
def test_a_new_family_is_one_edit(tmp_path):
    marker = "# ---- Any model, built in or not"
    text = MODULE.read_text(encoding="utf-8").replace(marker, LORENTZIAN + marker)
    (tmp_path / "roq_burst.py").write_text(text, encoding="utf-8")
    python(USE_LORENTZIAN, tmp_path, tmp_path)
