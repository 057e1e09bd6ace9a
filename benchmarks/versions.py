"""The version of the code that makes a stored run: packages, and a digest of jaxquant's source."""

import ast
import functools
import hashlib
import re
from collections.abc import Iterator
from importlib import metadata, util
from pathlib import Path

ROOT = Path(util.find_spec("jaxquant").origin).parents[1]
# `minimize` reaches every algorithm through this table, though it runs only one.
NOT_FOLLOWED = {"jaxquant.algorithms.methods"}
# These carry runs, arguments and results about, or serve limits, which no case of the suite has.
# They may change which random numbers a key gives, but not how well a method searches.
NOT_COUNTED = re.compile(
    r"jaxquant\.(_|runners|task\.(?!design)|algorithms\.core\.(?!reserve|finite)"
    r"|algorithms\.auto\.(limits|boundary|calibration|finalists|surrogate)|estimators\.(?!order|risk|noise))"
)
NOT_COUNTED_WITH_LIMITS = re.compile(
    r"jaxquant\.(_|runners|task\.(?!design)|algorithms\.core\.(?!reserve|finite|validation)"
    r"|algorithms\.auto\.surrogate|estimators\.(?!order|risk|noise|bounds))"
)


def of_packages(*names: str) -> str:
    return ", ".join(f"{name} {metadata.version(name)}" for name in names)


@functools.cache
def of_source(*names: str, root: Path = ROOT, skipped: re.Pattern = NOT_COUNTED) -> str:
    """A digest of the definitions that decide the search of these public names, however indirectly.

    Comments, docstrings, annotations, errors' words, layout and the places of files do not count.
    """
    waiting, seen, texts = [("jaxquant", name) for name in names], set(), set()
    while waiting:
        module, path = place = waiting.pop()
        if place in seen or module in NOT_FOLLOWED:
            continue
        seen.add(place)
        definitions, imports = _read(root, module)
        name, _, rest = path.partition(".")
        for definition in definitions.get(name, []):
            texts.add("" if skipped.match(module) else ast.unparse(definition))
            waiting += [(module, used) for used in _paths(definition)]
        if name in imports:
            origin, original = imports[name]
            waiting.append((origin, original + path.removeprefix(name)))
        if rest and _file(root, f"{module}.{name}").exists():
            waiting.append((f"{module}.{name}", rest))
    return hashlib.sha256("\n".join(sorted(texts)).encode()).hexdigest()[:10]


def _file(root: Path, module: str) -> Path:
    path = root.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_name(f"{path.name}.py")


@functools.cache
def _read(root: Path, module: str) -> tuple[dict[str, list[ast.stmt]], dict[str, tuple]]:
    """A module's statements by the names that they define, and its imports from jaxquant."""
    tree, definitions = ast.parse(_file(root, module).read_text()), {}
    imports = {
        alias.asname or alias.name: (node.module, alias.name)
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "jaxquant"
        for alias in node.names
    }
    for statement in _WithoutProse().visit(tree).body:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            names = [statement.name]
        else:
            stores = (n for n in ast.walk(statement) if isinstance(n, ast.Name))
            names = [n.id for n in stores if isinstance(n.ctx, ast.Store)]
        for name in names:
            definitions.setdefault(name, []).append(statement)
    return definitions, imports


def _paths(definition: ast.stmt) -> Iterator[str]:
    """The names, plain or dotted, that a definition uses."""
    for node in ast.walk(definition):
        if isinstance(node, ast.Name | ast.Attribute):
            path = ast.unparse(node)
            if all(part.isidentifier() for part in path.split(".")):
                yield path


class _WithoutProse(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else self.generic_visit(node)

    def visit_ImportFrom(self, node: ast.ImportFrom) -> None:
        return None

    def visit_Raise(self, node: ast.Raise) -> ast.AST:
        return ast.Raise(None, None)

    def visit_JoinedStr(self, node: ast.JoinedStr) -> ast.AST:
        return ast.Constant("")

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg, None)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST:
        node.annotation = ast.Constant(None)
        return self.generic_visit(node)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        return self.generic_visit(node)
