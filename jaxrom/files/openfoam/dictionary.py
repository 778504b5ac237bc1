"""OpenFOAM's files: dictionaries, fields and lists, in ASCII or binary, compressed or not.

VTK's reader is not used: it rounds to float32, and does not keep the boundary conditions or the
order of decomposed cells, which a time folder needs.
"""

import gzip
import re
import zlib
from pathlib import Path
from typing import Union

import numpy as np

from jaxrom.core.memory import memory_limit, require_memory

Token = Union[str, np.ndarray, "Tree"]
Tree = dict[str, Union[list[Token], "Tree"]]
WIDTHS = {"scalar": 1, "vector": 3, "sphericalTensor": 1, "symmTensor": 6, "tensor": 9, "label": 1}
_SKIPPED = re.compile(rb"(?:\s+|//[^\n]*|/\*.*?\*/)*+", re.DOTALL)
_PLAIN = rb'[^\s(){}\[\];"]'
# A word may hold brackets, as div(phi,U) does.
_WORD = rb"[A-Za-z_]%b*+(?:\((?:%b|\((?:%b|\(%b*+\))*+\))*+\)%b*+)*+" % ((_PLAIN,) * 5)
_TOKEN = re.compile(
    rb'"(?:[^"\\]|\\.)*+"|#\{.*?#\}|\$\{[^}]*\}|[(){}\[\];]|%b|%b++' % (_WORD, _PLAIN), re.DOTALL
)
_ROWS_END = re.compile(rb"\)\s*\)")
_BRACKETS = bytes.maketrans(b"()", b"  ")
_EXPANSION = 12.0  # Memory per byte of text, while it is parsed.
_DEEPEST = 32  # Dictionaries and included files within each other.
_HEAD = 4096  # Bytes, which hold the banner and the header.


def existing(path: Path) -> Path | None:
    """The file, or its compressed form."""
    return next((p for p in (path, path.with_name(f"{path.name}.gz")) if p.is_file()), None)


def contents(path: Path, most: int | None = None) -> bytes:
    """A file's bytes, or the first of them."""
    if (found := existing(path)) is None:
        raise FileNotFoundError(f"There is no file {path}. Check that the case is whole.")
    try:
        with (gzip.open if found.suffix == ".gz" else open)(found, "rb") as file:
            size, parts = 0, []
            while (not most or not size) and (part := file.read(most or 2**24)):
                parts.append(part)
                if _EXPANSION * (size := size + len(part)) > memory_limit():
                    require_memory(_EXPANSION * size, f"Reading {found}", "Use a smaller mesh")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{found} is damaged ({error}); write it again.") from None
    return b"".join(parts)


def class_of(path: Path) -> str:
    """The class that a file's header states, if it has one."""
    found = re.search(rb"FoamFile\s*\{[^}]*?\bclass\s+(\w+)", contents(path, _HEAD))
    return found[1].decode() if found else ""


class FoamFile:
    """A reader that goes through one file from its start."""

    def __init__(self, path: Path) -> None:
        self.path, self.data, self.place = path, contents(path), 0
        self.binary, self.header = False, Tree()
        if self.peek() == "FoamFile":
            self.token()
            self.expect("{")
            self.header = self.tree([], "}")
        self.binary = self.header.get("format") == ["binary"]
        arch = "".join(map(str, self.header.get("arch", [])))
        order = ">" if "MSB" in arch else "<"
        self.label = order + ("i8" if "label=64" in arch else "i4")
        self.scalar = order + ("f4" if "scalar=32" in arch else "f8")

    def damaged(self, what: str) -> ValueError:
        """An error that says where the reader stands."""
        line = self.data.count(b"\n", 0, self.place) + 1
        return ValueError(
            f"{self.path}, line {line}: {what}. It is cut short or damaged; write it again."
        )

    def token(self) -> str:
        """The next word, number or mark; nothing at the end."""
        self.place = _SKIPPED.match(self.data, self.place).end()  # type: ignore[union-attr]
        if (found := _TOKEN.match(self.data, self.place)) is None:
            if self.place < len(self.data):
                raise self.damaged("a quotation does not end")
            return ""
        self.place = found.end()
        return found[0].decode(errors="replace")

    def peek(self) -> str:
        """The next token, which stays unread."""
        place, found = self.place, self.token()
        self.place = place
        return found

    def expect(self, wanted: str) -> None:
        """Read a token that must be this one."""
        if (found := self.token()) != wanted:
            raise self.damaged(f"expected {wanted}, and found {found!r:.30}")

    def count(self) -> int:
        """The length of a list."""
        if not ((found := self.token()).isascii() and found.isdecimal() and len(found) < 12):
            raise self.damaged(f"expected the length of a list, and found {found!r:.30}")
        return int(found)

    def numbers_to(self, end: int, kind: type) -> np.ndarray:
        """The numbers in the text up to a place, whatever brackets stand among them."""
        try:
            words = self.data[self.place : end].translate(_BRACKETS).split()
            found: np.ndarray = np.array(words, kind)
        except (ValueError, OverflowError):
            raise self.damaged("a list holds something that is no number") from None
        self.place = max(end, self.place)
        return found

    def rows_end(self) -> int:
        """Where a list of bracketed rows ends."""
        return found.start() + 1 if (found := _ROWS_END.search(self.data, self.place)) else -1

    def array(self, kind: str) -> np.ndarray:
        """A counted list of one of OpenFOAM's types: (count, components)."""
        count, width, whole = self.count(), WIDTHS[kind], kind == "label"
        require_memory(8.0 * count * width, f"A list in {self.path}", "Check that file")
        if not count and self.peek() != "(":
            return np.zeros((0, width), int if whole else float)
        found: np.ndarray
        if (opening := self.token()) == "{":  # One value for all.
            found = np.tile(
                self.numbers_to(self.data.find(b"}", self.place), int if whole else float), count
            )
        elif self.binary:
            dtype = np.dtype(self.label if whole else self.scalar)
            size = min(count * width, (len(self.data) - self.place) // dtype.itemsize)
            found = np.frombuffer(self.data, dtype, size, self.place).astype(
                int if whole else float
            )
            self.place += size * dtype.itemsize
        else:
            flat = kind in ("scalar", "label") or not count
            end = self.data.find(b")", self.place) if flat else self.rows_end()
            found = self.numbers_to(end, int if whole else float)
        if found.size != count * width:
            raise self.damaged(f"a list of {count} holds {found.size // width}")
        self.expect("}" if opening == "{" else ")")
        return found.reshape(count, width)

    def _value(self, scopes: list[Tree]) -> list[Token]:
        found: list[Token] = []
        while (token := self.token()) != ";":
            if token in ("", "}"):
                raise self.damaged("an entry does not end with ;")
            if token.startswith("List<") and token[5:-1] in WIDTHS and self.peek().isdecimal():
                found.append(self.array(token[5:-1]))
            elif token == "#eval" and self.peek() == "{":
                end = self.data.find(b"}", self.place) + 1 or len(self.data)
                found.append(token + self.data[self.place : end].decode(errors="replace"))
                self.place = end
            elif token == "{":
                found.append(self.tree(scopes, "}"))
            else:
                named = _looked_up(token, scopes)
                found += named if isinstance(named, list) else [token]
                if len(found) > len(self.data):
                    raise self.damaged("its macros expand without end")
        return found

    def _directive(self, name: str, scopes: list[Tree]) -> None:
        """Files beside this one are included. What else a directive does needs OpenFOAM."""
        end = self.data.find(b"\n", self.place)
        argument = self.token().strip('"')
        if name in ("#include", "#sinclude", "#includeIfPresent"):
            argument = re.sub(r"^(<case>|\$FOAM_CASE)", "..", argument)
            if existing(self.path.parent / argument):
                scopes[-1] |= FoamFile(self.path.parent / argument).tree(scopes)
        elif b";" not in self.data[self.place : end]:
            self.place = max(end, self.place)

    def tree(self, outer: list[Tree], closing: str = "") -> Tree:
        """The entries up to a closing mark, with $macros looked up in them and in `outer`."""
        found: Tree = {}
        scopes = [*outer, found]
        if len(scopes) > _DEEPEST:
            raise self.damaged("its dictionaries nest without end")
        while (key := self.token()) != closing:
            if not key:
                raise self.damaged(f"a dictionary does not end with {closing}")
            if key.startswith("#"):
                self._directive(key, scopes)
            elif isinstance(named := _looked_up(key, scopes), dict):
                found |= named
            elif key != ";" and self.peek() == "{":
                self.token()
                found[key] = self.tree(scopes, "}")
            elif key != ";":
                found[key] = self._value(scopes)
        return found


def _looked_up(token: str, scopes: list[Tree]) -> list[Token] | Tree | None:
    name = token.strip("${}:/.") if token.startswith("$") else None
    return next((scope[name] for scope in scopes[::-1] if name in scope), None) if name else None


def read_tree(path: Path) -> Tree:
    """All entries of a dictionary or a field."""
    return FoamFile(path).tree([])


def branch(tree: Tree, key: str) -> Tree:
    """A dictionary within another; empty if there is none."""
    return found if isinstance(found := tree.get(key), dict) else {}


def word(tree: Tree, key: str) -> str:
    """The first word of an entry; empty if there is none."""
    found = tree.get(key)
    return found[0] if isinstance(found, list) and found and isinstance(found[0], str) else ""


def numbers_in(entry: object) -> np.ndarray | None:
    """The number or vector that an entry ends with, after any name and dimensions."""
    if not (isinstance(entry, list) and entry and all(isinstance(x, str) for x in entry)):
        return None
    last = entry[entry.index("(") + 1 : -1] if entry[-1] == ")" and "(" in entry else entry[-1:]
    try:
        return np.array(last, float) if last else None
    except ValueError:
        return None


def field_values(entry: object, count: int) -> np.ndarray | None:
    """A uniform or nonuniform entry as (count, components); None if it is neither."""
    if not (isinstance(entry, list) and len(entry) > 1 and isinstance(entry[0], str)):
        return None
    if entry[0] == "uniform" and (value := numbers_in(entry)) is not None:
        return np.broadcast_to(value, (count, len(value)))
    return entry[1] if entry[0] == "nonuniform" and isinstance(entry[1], np.ndarray) else None
