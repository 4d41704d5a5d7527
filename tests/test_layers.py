"""The layout of docs/code.md: imports point down, and nothing private leaves its package."""

import ast
import graphlib
from pathlib import Path

import pymc_demf

ROOT = Path(pymc_demf.__file__).parent
# From the top. The packages on one line do not import each other.
LAYERS = [
    "demo",
    "__init__",
    "plots",
    "prediction",
    "checking",
    "inference.sampling",
    "inference.fitting",
    "inference.drawing",
    "inference.marginal inference.surrogate",
    "inference.analysis",
    "formulas",
    "model io datasets",
    "ops results",
    "gmrf.laplace",
    "gmrf.solvers",
    "gmrf.prior",
    "theory mesh parallel",
    "inputs linalg",
    "checks memory",
    "aliases",
]
DEPTH = {package: depth for depth, line in enumerate(LAYERS) for package in line.split()}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
}
MODULES = {name: tree for name, tree in TREES.items() if not name.endswith(".__init__")}


def package_of(module):
    [package] = (x for x in DEPTH if f"{module}.".startswith(f"{x}."))
    return package


def imported(tree):
    """Every dotted name that is imported, in functions and through `import_module` too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "import_module":
            yield str(getattr(node.args[0], "value", ""))


def own_imports(module):
    names = [x.removeprefix("pymc_demf.") for x in imported(MODULES[module]) if "pymc_demf." in x]
    return {x if x in MODULES else x.rpartition(".")[0] for x in names}


def test_imports_point_down():
    for module in MODULES:
        own = package_of(module)
        for other in {*map(package_of, own_imports(module))} - {own}:
            assert DEPTH[other] > DEPTH[own], f"{module} imports {other}"


def test_no_imports_go_in_a_circle():
    order = graphlib.TopologicalSorter({module: own_imports(module) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_the_numerics_know_no_framework():
    for module, tree in MODULES.items():
        if DEPTH["ops"] < DEPTH[package_of(module)] < DEPTH["aliases"]:
            assert not {"pymc", "pytensor"} & {x.split(".")[0] for x in imported(tree)}, module


def test_private_names_stay_in_their_package():
    def private(name):
        return name.startswith("_") and not name.endswith("__")

    of_named_tuples = {"_asdict", "_fields", "_replace"}
    for module, tree in MODULES.items():
        assert not [x for x in imported(tree) if "pymc_demf" in x and private(x.split(".")[-1])]
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and private(node.attr):
                own = ast.unparse(node.value) in ("self", "cls", "other")
                defined = own or any(
                    node.attr in (getattr(x, "name", None), getattr(x, "attr", None))
                    and not isinstance(getattr(x, "ctx", None), ast.Load)
                    for x in ast.walk(tree)
                )
                assert defined or node.attr in of_named_tuples, (module, node.attr)


def test_each_folder_states_its_job_and_stays_small():
    for folder in {path.parent for path in ROOT.rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder
        assert len(list(folder.glob("*.py"))) <= 13, folder
