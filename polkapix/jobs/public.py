"""The results that a task declares, as paths from the results folder.

Where the data decide the names, a pattern stands for them: # for a number, and * for any text.
"""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path


def is_pattern(name: str) -> bool:
    return "#" in name or "*" in name


def expression(declared: Iterable[str]) -> str:
    """A regular expression for the names; with none, it matches nothing."""
    escaped = "|".join(map(re.escape, declared))
    return escaped.replace(r"\#", "[0-9]+").replace(r"\*", "[^/]*") or "(?!)"


def is_declared(name: str, declared: Iterable[str]) -> bool:
    return re.fullmatch(expression(declared), name) is not None


def files_under(folder: Path) -> dict[str, Path]:
    files = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): path for path in files}


def public_files(product: Path, declared: Sequence[str]) -> dict[str, Path]:
    """A product is a folder with a `public` part, or else one file that is public itself."""
    if not product.is_dir():
        return {declared[0]: product}
    files = files_under(product / "public")
    return {name: path for name, path in files.items() if is_declared(name, declared)}


def require_as_declared(folder: Path, declared: Sequence[str]) -> None:
    written = files_under(folder)
    if extra := [name for name in written if not is_declared(name, declared)]:
        raise RuntimeError(f"the job wrote {extra}, which its task's `public` does not declare")
    if missing := [name for name in declared if not is_pattern(name) and name not in written]:
        raise RuntimeError(f"the job did not write {missing}, which its task's `public` declares")
