"""Both ways to install, each into a new environment outside the checkout. They need a package index."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest

ROOT = Path(__file__).resolve().parent.parent
UV = (sys.executable, "-m", "uv", "--quiet")  # It links packages from a cache, where pip would take a minute.
TOP_LEVEL = """
from importlib.metadata import files
print(*{file.parts[0].removesuffix(".py") for file in files("roq-burst") if ".dist-info" not in file.parts[0]})
"""


def call(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "PYTHON"))}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def from_a_wheel(python, folder):
    # The wheel is built from the source archive, so that is tested too.
    call(*UV, "build", "--python", sys.executable, "--out-dir", folder / "dist", ROOT, cwd=folder)
    (wheel,) = (folder / "dist").glob("*.whl")
    call(*UV, "pip", "install", "--python", python, wheel, cwd=folder)


def from_git(python, folder):
    """This installs the last commit, not the working tree."""
    if not (ROOT / ".git").exists() or not shutil.which("git"):
        pytest.skip("needs git and a clone")
    call(*UV, "pip", "install", "--python", python, "-r", ROOT / "requirements.txt", cwd=folder)
    call(sys.executable, "-m", "pip", "--python", python, "install", f"git+{ROOT.as_uri()}", cwd=folder)


@pytest.mark.parametrize("install", [from_a_wheel, pytest.param(from_git, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_installed_copy_runs_the_paper(install, tmp_path):
    call(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    python = shutil.which("python", path=scripts)
    install(python, tmp_path)

    names = set(call(python, "-c", TOP_LEVEL, cwd=tmp_path).split()) - {"..", "__pycache__"}  # ".." holds commands.
    assert {"roq_burst", "roq_bilby", "roq_network", "roq_followup"} <= names
    assert [name for name in names if not name.startswith("roq_")] == []
    where = call(python, "-c", "import roq_burst; print(roq_burst.__file__)", cwd=tmp_path)
    assert Path(where.strip()).is_relative_to(tmp_path / "env")

    call(scripts / "roq-burst-paper", "--only", "fig02", "--out", "my figures", cwd=tmp_path)
    (figure,) = (tmp_path / "my figures").glob("*.png")
    assert figure.name.startswith("fig02_")
    assert matplotlib.image.imread(figure)[..., :3].std() > 0.05

    bare = subprocess.run([python, "-I", "-c", "import roq_bilby"], cwd=tmp_path, capture_output=True, text=True)
    assert "install roq-burst with its [bilby] extra" in bare.stderr
    code = "import roq_followup, roq_network; roq_network.lal_waveform('IMRPhenomXAS')"
    bare = subprocess.run([python, "-I", "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert "install roq-burst with its [network] extra" in bare.stderr
