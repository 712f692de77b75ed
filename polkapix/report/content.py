"""What a section of the report is made of."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from polkapix.formats.csv_files import write_csv

_DOTS_PER_INCH = 100


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes


class Listing(NamedTuple):
    caption: str
    header: Sequence[str]
    rows: list[list[Any]]
    name: str | None


@dataclass
class Section:
    title: str
    pictures: list[Picture] = field(default_factory=list)
    tables: list[Listing] = field(default_factory=list)

    def show(self, name: str, figure: Figure, caption: str) -> None:
        buffer = BytesIO()
        figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH)
        self.pictures.append(Picture(name, caption, buffer.getvalue()))

    def tabulate(
        self,
        caption: str,
        header: Sequence[str],
        rows: Iterable[Sequence[Any]],
        name: str | None = None,
    ) -> None:
        """A listing with a `name` is also saved as NAME.csv, so its header must give the units."""
        plain = [[v.item() if isinstance(v, np.generic) else v for v in row] for row in rows]
        self.tables.append(Listing(caption, header, plain, name))

    def save(self, folder: Path, public: Path) -> None:
        """Pictures and named listings go to `public`, and the words around them to `folder`."""
        public.mkdir(parents=True, exist_ok=True)
        for listing in self.tables:
            if listing.name:
                write_csv(public / f"{listing.name}.csv", listing.header, listing.rows)
        pictures = [(public / f"{p.name}.png", p) for p in self.pictures]
        for path, picture in pictures:
            path.write_bytes(picture.png)
        listed = [(path.relative_to(folder).as_posix(), p.caption) for path, p in pictures]
        (folder / "section.json").write_text(json.dumps([self.title, listed, self.tables]))

    @classmethod
    def load(cls, folder: Path) -> "Section":
        title, listed, tables = json.loads((folder / "section.json").read_text())
        pictures = [Picture(Path(p).stem, words, (folder / p).read_bytes()) for p, words in listed]
        return cls(title, pictures, [Listing(*table) for table in tables])
