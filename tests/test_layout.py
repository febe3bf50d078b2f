import ast
import graphlib
import subprocess
import sys
import tomllib

from tests.support.helpers import ROOT

PACKAGES = ("mfg_envs", "oracles", "egta")
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


def imports(module):
    """Our modules that it imports, whether at the top, in a function, or for types alone."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)
        elif isinstance(node, ast.ImportFrom) and node.module in TREES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


def test_no_two_modules_folders_or_packages_import_each_other():
    for depth in (1, 2, 3):
        graph = {}
        for module in TREES:
            here = tuple(module.split(".")[:depth])
            there = {tuple(other.split(".")[:depth]) for other in imports(module)}
            graph.setdefault(here, set()).update(there - {here})
        order = list(graphlib.TopologicalSorter(graph).static_order())  # raises at a cycle
        assert depth > 1 or order == [(package,) for package in PACKAGES]


def test_no_private_name_crosses_packages():
    defined, used = {package: set() for package in PACKAGES}, set()
    for module, tree in TREES.items():
        package = module.partition(".")[0]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined[package].add(node.name)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[package].add(getattr(node, "attr", None) or node.id)
            elif isinstance(node, ast.Attribute | ast.alias):
                used.add((package, getattr(node, "attr", None) or node.name))
    ours = set().union(*defined.values())
    assert not [(p, n) for p, n in used if n[0] == "_" != n[1:2] and n in ours - defined[p]]


def test_heavy_imports_wait():
    code = "import sys, {}; print(*sorted({{name.split('.')[0] for name in sys.modules}} & {}))"
    watched = {"egta", "oracles", "torch", "matplotlib", "tensorboard", "ray"}
    for package, loaded in [("mfg_envs", ""), ("oracles", "oracles"), ("egta", "egta oracles")]:
        command = [sys.executable, "-c", code.format(package, watched)]
        assert subprocess.check_output(command, cwd=ROOT, text=True).strip() == loaded


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {name for name in TREES if (ROOT / name.replace(".", "/")).is_dir()}
    assert set(listed) == found | {"egta.examples"}


def test_tests_mirror_the_source_and_import_no_other_test():
    for path in (ROOT / "tests").rglob("test_*.py"):
        assert (ROOT / path.parent.relative_to(ROOT / "tests")).is_dir()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "tests":
                assert node.module.startswith("tests.support"), path
