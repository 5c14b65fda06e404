"""The package's imports run one way: down the layers, and never in a circle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import cvxnear

ROOT = Path(cvxnear.__file__).parent
# From the bottom. A package may import those of the lower layers only.
LAYERS = [
    {"runtime"},
    {"linalg"},
    {"psd", "expressions"},
    {"model"},
    {"judge"},
    {"reduce"},
    {"methods"},
    {"solve"},
    {"reporting", "derivatives"},
    {"detect", "verification"},
    {"bridge", "gradients"},
    {"plugin", "nearest", "relaxing", "batch", "two_block", "features"},
    {"plot", "pickles", "layers"},
]
LEVEL = {package: level for level, layer in enumerate(LAYERS) for package in layer}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def statements(node):
    """All the nodes below this one, except those that only a type checker reads."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield child
            yield from statements(child)


def imported_names(path):
    for node in statements(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def our_modules(names):
    ours = {name.removeprefix("cvxnear.") for name in names if name.startswith("cvxnear.")}
    return {name if name in FILES else name.rpartition(".")[0] for name in ours}


NAMES = {module: set(imported_names(path)) for module, path in FILES.items()}
IMPORTS = {module: our_modules(names) for module, names in NAMES.items()}
EDGES = [(module, used) for module, all_used in IMPORTS.items() for used in all_used]


def package(module):
    return module.partition(".")[0]


def reached_from(start):
    """The packages of all the modules that those in `start` need, directly or not."""
    reached = list(start)
    for module in reached:
        reached += IMPORTS[module].difference(reached)
    return set(map(package, reached))


def test_a_package_imports_only_lower_layers():
    assert set(map(package, FILES)) == set(LEVEL)
    crossing = [(a, b) for a, b in EDGES if package(a) != package(b)]
    assert [(a, b) for a, b in crossing if LEVEL[package(a)] <= LEVEL[package(b)]] == []


def test_no_files_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)


def test_no_method_imports_another_or_the_judge():
    shared = {"method", "cone_program"}
    for module, used in EDGES:
        if package(module) == "methods":
            assert package(used) != "judge", module
            if package(used) == "methods":
                assert used.split(".")[1] in {module.split(".")[1], *shared}, module


def test_the_guessed_scales_need_nothing_of_the_judge():
    assert "judge" not in reached_from(["reduce.scales"])


def test_verify_imports_none_of_the_numerical_code():
    used = {package(used) for module, used in EDGES if package(module) == "verification"}
    assert used <= {"verification", "expressions", "reporting", "runtime"}


@pytest.mark.parametrize(
    "name", ["runtime", "linalg", "psd", "model", "judge", "reduce", "solve", "derivatives"]
)
def test_the_solver_proper_does_not_import_cvxpy(name):
    names = {used for module in FILES if package(module) == name for used in NAMES[module]}
    assert "cvxpy" not in set(map(package, names))


def test_no_two_files_or_classes_share_a_name():
    files = [path.name for path in FILES.values() if path.name != "__init__.py"]
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in FILES.values()]
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name in files if files.count(name) > 1] == []
    assert [name for name in classes if classes.count(name) > 1] == []
