"""Text and YAML files, as people save them."""

import codecs
import math
import re
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from polkapix.errors import PolkapixError

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKED_ENCODINGS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MERGE_TAG = "tag:yaml.org,2002:merge"
# With its aliases written out, a file may have so many values, and so many for each of its own.
_MOST_VALUES, _MOST_GROWTH = 20_000, 100


def read_text(path: str | Path, code_page: str | None = None) -> str:
    """The file's text, with plain newlines and spaces. `code_page` is for what is not Unicode."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise PolkapixError(f"{path}: cannot be read ({error.strerror}): check the path") from None
    if raw.startswith(_WORKBOOK_STARTS):
        raise PolkapixError(f"{path}: is a workbook or an archive, not text: save it as CSV")
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        if code_page is None or _encoding(raw) != "utf-8":
            line = raw.count(b"\n", 0, error.start) + 1
            raise PolkapixError(f"{path}, line {line}: not UTF-8 text: save it as UTF-8") from None
        text = raw.removeprefix(codecs.BOM_UTF8).decode(code_page, "replace")
    if "\0" in text:
        raise PolkapixError(f"{path}: not a text file: save it as UTF-8 text")
    text = text.replace("\ufeff", "").replace("\xa0", " ").removesuffix("\x1a")
    return re.sub(r"\r*\n|\r", "\n", text)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if raw.startswith(mark):
            return encoding
    if len(raw) >= 4 and raw[:4].count(0) == 2:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


class _Loader(yaml.SafeLoader):
    """Leaves numbers as text: YAML 1.1 would read 010 as 8, 12:30 as 750 and `no` as false."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.tag == _MERGE_TAG:
                continue
            if key.value in lines:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is already set on line {lines[key.value]}: keep one",
                    problem_mark=key.start_mark,
                )
            lines[key.value] = key.start_mark.line + 1
        return node

    def construct_document(self, node: yaml.Node) -> Any:
        sizes: dict[int, float] = {}
        if _written_out(node, sizes) > _MOST_VALUES + _MOST_GROWTH * len(sizes):
            raise ValueError("its aliases (*name) repeat one another too often: remove some")
        return super().construct_document(node)


def _written_out(node: yaml.Node, sizes: dict[int, float]) -> float:
    """The number of values, which is infinite for a node that holds itself."""
    if id(node) not in sizes:
        sizes[id(node)] = math.inf
        inner = node.value if isinstance(node, yaml.CollectionNode) else ()
        parts = chain.from_iterable(inner) if isinstance(node, yaml.MappingNode) else inner
        sizes[id(node)] = 1 + sum(_written_out(part, sizes) for part in parts)
    return sizes[id(node)]


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "tag:yaml.org,2002:null": "~|null|Null|NULL|",
    "tag:yaml.org,2002:bool": "true|True|TRUE|false|False|FALSE",
    _MERGE_TAG: "<<",
}.items():
    _Loader.add_implicit_resolver(_tag, re.compile(f"(?:{_pattern})$"), None)


def read_yaml(path: str | Path) -> dict:
    """A configuration, with every scalar but null, true and false left as it was typed."""
    documents = _documents(read_text(path), path)
    if len(documents) > 1:
        raise PolkapixError(f"{path}: holds several YAML documents: remove the --- between them")
    if not documents or not isinstance(documents[0], dict):
        raise PolkapixError(f"{path}: holds no settings: write lines of the form `key: value`")
    return documents[0]


def parse_value(text: str, place: str) -> Any:
    """A value on the command line, where `*.fits` needs no quotes."""
    text = text.strip("'\"")
    if not re.match(r"\s*[\[{]|(~|null|true|false|)$|[\w-]+: ", text, re.IGNORECASE):
        return text
    return next(iter(_documents(text, place)), None)


def _documents(text: str, path: str | Path) -> list[Any]:
    try:
        return [each for each in yaml.load_all(text, _Loader) if each is not None]
    except yaml.MarkedYAMLError as error:
        raise PolkapixError(_syntax_message(path, text, error)) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise PolkapixError(f"{path}, line {line}: remove the control character") from None
    except (ValueError, KeyError, RecursionError) as error:
        raise PolkapixError(f"{path}: not valid YAML: {error}") from None


def _syntax_message(path: str | Path, text: str, error: yaml.MarkedYAMLError) -> str:
    number = error.problem_mark.line if error.problem_mark else 0
    line = text.split("\n")[number]
    message = f"{path}, line {number + 1}: {error.problem}"
    if error.context and error.context_mark and error.context_mark.line != number:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    if "\t" in line:
        return f"{message}: use spaces, not tabs"
    if "alias" in f"{error.context} {error.problem}":
        return f"{message}: put quotes around a value that starts with *"
    if "\\" in line and '"' in line:
        return f"{message}: write paths with / or in single quotes"
    return message
