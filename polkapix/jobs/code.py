"""The code that a stage can run: its script, all that this imports, and their data files.

Imports are read from the source, those inside functions too, so nothing is run to find them.
Comments, docstrings and layout do not count.
"""

import ast
import hashlib
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from polkapix.atomic import write_text
from polkapix.installation import BUNDLE, PACKAGE, SCRIPTS, cache_folder

# The stages whose jobs do not run the script of their own name.
_SCRIPTS_OF = {"iterations": ("offsets", "calibrate", "convergence"), "campaign": ("realizations",)}
# The version changes no result, and the package's front door imports all the rest on demand.
_LEFT_OUT = {PACKAGE / "version.py", PACKAGE / "__init__.py"}


class _Outline(NamedTuple):
    """imports: as written. words: the strings that could name a module to `import_module`."""

    digest: str
    imports: list[str]
    words: list[str]
    reads_files: bool
    imports_siblings: bool


def scripts_of(stage: str) -> tuple[str, ...]:
    return _SCRIPTS_OF.get(stage, (stage,))


@cache
def stage_digest(stage: str) -> str:
    return code_digest(SCRIPTS / f"{name}.py" for name in scripts_of(stage))


def code_digest(sources: Iterable[Path]) -> str:
    parts = sorted(
        (_portable_name(file), _outline(file).digest if file.suffix == ".py" else _hash_of(file))
        for file in reachable(sources)
    )
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:12]


def source_digest() -> str:
    """Of all code, byte for byte, however it was installed. A version number can lag behind it."""
    own = (path for path in PACKAGE.rglob("*") if PACKAGE / "bundle" not in path.parents)
    files = sorted(path for path in own if path.suffix in (".py", ".txt", ".html"))
    files += sorted(SCRIPTS.glob("*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()


def reachable(sources: Iterable[Path]) -> set[Path]:
    found, pending = set(), list(sources)
    while pending:
        if (file := pending.pop()) not in found and file not in _LEFT_OUT:
            found.add(file)
            pending += _used_by(file) if file.suffix == ".py" else []
    return found


@cache
def _used_by(file: Path) -> list[Path]:
    outline, folder = _outline(file), file.parent
    modules = [folder / "__init__", *(folder / word for word in outline.words)]
    modules += [path.with_suffix("") for path in folder.glob("*.py") if outline.imports_siblings]
    for name in outline.imports:
        dots = len(name) - len(name.lstrip("."))
        base = file.parents[dots - 1] if dots else PACKAGE
        modules.append(base.joinpath(*name[dots:].removeprefix("polkapix").split(".")))
    files = [f for m in modules for f in (m.with_name(f"{m.name}.py"), m / "__init__.py")]
    return [f for f in files if f.is_file()] + list(_data_in(folder) if outline.reads_files else ())


def _data_in(folder: Path) -> Iterator[Path]:
    for path in folder.iterdir():
        if path == BUNDLE or re.search(r"^[._#]|~$|\.(py|orig|rej|bak)$", path.name):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and not (path / "__init__.py").exists():
            yield from _data_in(path)


def _portable_name(file: Path) -> str:
    return file.relative_to(SCRIPTS if file.parent == SCRIPTS else PACKAGE).as_posix()


@cache
def _hash_of(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


@cache
def _outline(file: Path) -> _Outline:
    """Kept on disk, since parsing the whole package would double the time that a plan takes."""
    source = file.read_bytes()
    key = hashlib.sha256(_hash_of(Path(__file__)).encode() + source).hexdigest()[:24]
    stored = cache_folder() / "outlines" / f"{key}.json"
    with suppress(OSError, ValueError, TypeError):
        return _Outline(*json.loads(stored.read_text()))
    outline = _outline_of(ast.parse(source, file))
    with suppress(OSError):
        write_text(stored, json.dumps(outline))
    return outline


def _outline_of(tree: ast.AST) -> _Outline:
    nodes: list[ast.AST] = []
    digest = hashlib.sha256(repr(_essence(tree, nodes)).encode()).hexdigest()
    imports, words, names = set(), set(), set()
    for node in nodes:
        if isinstance(node, ast.Import):
            imports |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            prefix = f"{module}." if node.module else module
            imports |= {module, *(prefix + alias.name for alias in node.names)}
        elif isinstance(node, ast.Name | ast.Attribute):
            names.add(node.id if isinstance(node, ast.Name) else f".{node.attr}")
        elif isinstance(node, ast.Constant) and str(node.value).isidentifier():
            words.add(str(node.value))
    return _Outline(
        digest,
        sorted(name for name in imports if name.startswith(("polkapix.", "."))),
        sorted(words) if names & {"import_module", ".import_module"} else [],
        "__file__" in names,
        "iter_modules" in names,
    )


def _essence(value: Any, nodes: list[ast.AST]) -> Any:
    """What runs, as nested lists. Empty fields are dropped, as each Python adds some."""
    if isinstance(value, list):
        return [_essence(item, nodes) for item in value if not _never_runs(item)]
    if not isinstance(value, ast.AST):
        return ascii(value)
    nodes.append(value)
    fields = [(name, field) for name, field in ast.iter_fields(value) if field not in (None, [])]
    return [type(value).__name__, *((name, _essence(field, nodes)) for name, field in fields)]


def _never_runs(node: Any) -> bool:
    if isinstance(node, ast.If):
        return getattr(node.test, "id", "") == "TYPE_CHECKING" and not node.orelse
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
