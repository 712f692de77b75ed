"""Where this polkapix keeps its workflow, and what code it is."""

import hashlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent
# The Snakefile, rules, profiles and presets: inside an installed package, or beside a checkout's.
BUNDLE = _PACKAGE / "bundle" if (_PACKAGE / "bundle").is_dir() else _PACKAGE.parent


@cache
def source_digest() -> str:
    """The same for the same code, however it was installed. A version number can lag behind it."""
    own = (path for path in _PACKAGE.rglob("*") if _PACKAGE / "bundle" not in path.parents)
    files = sorted(path for path in own if path.suffix in (".py", ".txt", ".html"))
    files += sorted(BUNDLE.glob("workflow/scripts/*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()
