"""The rules of docs/code.md: who may import whom, and what the extras may use of roq_burst."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import roq_burst as rb
from roq_network.kernels import compiling

ROOT = Path(__file__).resolve().parent.parent
FOLLOWUP = ROOT / "roq_followup"
EXTRAS = [ROOT / "roq_bilby.py", *(ROOT / "roq_network").rglob("*.py"), *FOLLOWUP.rglob("*.py")]
# Each imports only from those before it.
LAYERS = (
    "errors privacy migration options data fitting judge outputs report models result analysis batch api conditioned "
    "demo cli binary"
)


def relative_imports(path):
    """Each as the parts of its name below roq_followup. Any layer may name `Result` in annotations alone."""
    package = path.relative_to(FOLLOWUP).parts[:-1]
    tree = ast.parse(path.read_text(encoding="utf-8"))
    unrun = [n for top in tree.body if isinstance(top, ast.If) and "TYPE_" in ast.unparse(top.test) for n in top.body]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level and not (node in unrun and node.module == "result"):
            base = (*package[: len(package) + 1 - node.level], *(node.module.split(".") if node.module else ()))
            yield from ((*base, alias.name) for alias in node.names)


def test_the_follow_ups_layers_import_only_from_those_before_them():
    order = LAYERS.split()
    upwards = []
    for path in FOLLOWUP.rglob("*.py"):
        own = path.relative_to(FOLLOWUP).parts[0].removesuffix(".py")
        if not own.startswith("__"):
            upwards += [(path, name) for name in relative_imports(path) if order.index(name[0]) > order.index(own)]
    assert upwards == []


def test_only_the_list_of_models_and_the_demo_import_a_model():
    folders = {path.name for path in (FOLLOWUP / "models").iterdir() if (path / "model.py").exists()}
    assert len(folders) >= 2
    knowing = {
        path.relative_to(FOLLOWUP).as_posix()
        for path in FOLLOWUP.rglob("*.py")
        for name in relative_imports(path)
        if name[0] == "models" and name[1:2] and name[1] in folders and path.parent.parent.name != "models"
        if "kernels" not in path.parts
    }
    assert knowing == {"models/__init__.py", "demo.py"}
    for path in (FOLLOWUP / "report").glob("*.*"):
        assert not re.search("wavelet|gaussian", path.read_text(encoding="utf-8"), re.IGNORECASE), path


def test_the_extras_use_just_the_declared_private_names_of_the_module():
    source = "".join(path.read_text(encoding="utf-8") for path in EXTRAS)
    used = set(re.findall(r"(?:\brb\.|from roq_burst import )(_[A-Za-z]\w*)", source))
    declared = {name for names in rb._FOR_THE_EXTRAS.values() for name in names}
    assert used == declared and all(hasattr(rb, name) for name in declared)


def test_an_edit_of_the_module_or_of_a_kernels_folder_gives_it_a_new_cache_entry(tmp_path, monkeypatch):
    digest = compiling.source_digest.__wrapped__
    module = tmp_path / "module.txt"
    monkeypatch.setattr(rb, "__file__", str(module))
    seen = set()
    for path, text in ((module, "1"), (module, "2"), (tmp_path / "step.py", "1"), (tmp_path / "step.py", "2")):
        path.write_text(text)
        seen.add(digest(tmp_path))
    assert len(seen) == 4
    assert compiling.kernel()(lambda: 0).py_func.__qualname__.endswith(compiling.source_digest(Path(__file__).parent))


def runtime_imports(path, package):
    """The modules of the package that a file imports, at its top or inside a function, other than for annotations."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    unrun = [n for top in tree.body if isinstance(top, ast.If) and "TYPE_" in ast.unparse(top.test) for n in top.body]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level and node not in unrun:
            base = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            candidates = [base, *(base / alias.name for alias in node.names)]
            yield from (each.with_suffix(".py") for each in candidates if each.with_suffix(".py") in package)


@pytest.mark.parametrize("name", ["roq_followup", "roq_network", "roq_paper"])
def test_imports_run_one_way_inside_each_package(name):
    package = set((ROOT / name).rglob("*.py"))
    imports = {path: set(runtime_imports(path, package)) for path in package}
    assert sum(map(len, imports.values())) > len(package) / 2
    graphlib.TopologicalSorter(imports).prepare()  # It raises an error that names any circle.
