"""What pyproject.toml and constraints.txt promise to those who install gasfm."""

import ast
import re
import sys
import tomllib
from importlib import metadata

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import gasfm_cli
from tests.scenes import ROOT

SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = SETTINGS["project"]
SOURCES = sorted((ROOT / "gasfm_cli").rglob("*.py"))


def names(requirements):
    return {canonicalize_name(Requirement(line).name) for line in requirements}


def imported_libraries(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module.partition(".")[0]


def test_the_version_has_one_source(cli):
    version = gasfm_cli.__version__
    holders = [path for path in SOURCES if f'"{version}"'.encode() in path.read_bytes()]
    assert holders == [ROOT / SETTINGS["tool"]["hatch"]["version"]["path"]]
    assert "version" in PROJECT["dynamic"]
    assert cli("--version") == (0, f"gasfm {version}\n")


def test_a_plain_install_has_every_library_but_the_cluster_s():
    installed = names(PROJECT["dependencies"]) | {"llvmlite"}  # Numba pins its own
    modules = {module for path in SOURCES for module in imported_libraries(path)}
    modules -= {*sys.stdlib_module_names, "gasfm_cli", "dask", "distributed"}
    providers = metadata.packages_distributions()
    assert {"av", "cv2", "PIL"} <= modules
    assert [module for module in modules if installed.isdisjoint(names(providers[module]))] == []


def test_released_extras_stay_valid():
    assert {"benchmarks", "cluster", "dev", "photos"} <= PROJECT["optional-dependencies"].keys()


def test_every_requirement_has_a_tested_version_within_its_bounds():
    lines = re.findall(r"^([\w.-]+)==(\S+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    pinned = {canonicalize_name(name): version for name, version in lines}
    extras = [line for group in PROJECT["optional-dependencies"].values() for line in group]
    for requirement in map(Requirement, PROJECT["dependencies"] + extras):
        if requirement.name != PROJECT["name"]:
            assert pinned[canonicalize_name(requirement.name)] in requirement.specifier
