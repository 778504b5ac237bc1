"""The user's case and command, with `{{name}}` for each value."""

import hashlib
import os
import re
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from jaxrom.files.sources.folders import solver_results

_GAP = re.compile(rb"\{\{[ \t]*([A-Za-z_][\w.-]*)[ \t]*\}\}")
_OF_A_SHELL = re.compile(r"[;|&]+|\d?>>?(&\d)?|<")
_LARGEST_TEXT = 2**28  # Bytes. A larger file is a mesh, and is copied unread.


def _commands(command: str | Sequence[str | os.PathLike]) -> list[list[str]]:
    """One, or several that `&&` joins."""
    found: list[list[str]] = [[]]
    for word in shlex.split(command) if isinstance(command, str) else [*map(str, command)]:
        if word == "&&":
            found.append([])
        elif isinstance(command, str) and _OF_A_SHELL.fullmatch(word):
            raise ValueError(
                f"The command runs without a shell, so {word} means nothing there. Its output goes "
                "to a log anyway. Join commands by &&, or put them in a script in the template."
            )
        else:
            found[-1].append(word)
    if not all(found):
        raise ValueError(f'The command is empty; give one such as "SU2_CFD case.cfg": {command!r}.')
    return found


def _text(path: Path) -> bytes | None:
    data = path.read_bytes() if path.stat().st_size < _LARGEST_TEXT else b"\0"
    return None if b"\0" in data else data


def _filled(text: bytes, values: Mapping[str, float]) -> bytes:
    return _GAP.sub(lambda gap: repr(float(values[gap[1].decode()])).encode(), text)


class Template:
    """A folder, and the commands that turn a filled copy of it into a run."""

    def __init__(
        self, folder: Path, command: str | Sequence[str | os.PathLike], names: Sequence[str]
    ) -> None:
        if not folder.is_dir():
            raise FileNotFoundError(f"The template {folder} is no folder. Give that of one case.")
        self.folder, self.commands = folder, _commands(command)
        texts = {str(path): _text(path) for path in self._paths() if not path.is_dir()}
        texts["the command"] = os.fsencode(" ".join(x for words in self.commands for x in words))
        gaps = {x.decode(): at for at, text in texts.items() for x in _GAP.findall(text or b"")}
        if strange := [name for name in gaps if name not in names]:
            raise ValueError(
                f"{gaps[strange[0]]} has {{{{{strange[0]}}}}}, and the parameters are "
                f"{', '.join(names)}. Vary it too, or write its value there."
            )
        if idle := [name for name in names if name not in gaps]:
            raise ValueError(
                f"Neither {folder} nor the command has {{{{{idle[0]}}}}}, so all runs would be the "
                "same in it. Write that where its value belongs."
            )
        if solver_results(folder):
            raise ValueError(
                f"The template {folder} holds a solver's results, which would pass for a new "
                "run's. Move them out."
            )

    def _paths(self) -> Iterator[Path]:
        """Links are followed, since a relative one would break in a copy."""
        for parent, folders, files in os.walk(self.folder, followlinks=True):
            folders[:] = sorted({*folders} - {".git", "__pycache__"})
            yield from (Path(parent, name) for name in [*folders, *sorted(files)])

    def fingerprint(self) -> str:
        """A hash of the files' names and contents."""
        found = hashlib.sha256()
        for path in filter(Path.is_file, self._paths()):
            with path.open("rb") as file:
                found.update(os.fsencode(path.relative_to(self.folder)) + b"\0")
                found.update(hashlib.file_digest(file, "sha256").digest())
        return found.hexdigest()

    def require_program(self) -> None:
        """Refuse a first command that this machine cannot start."""
        program = self.commands[0][0]
        if not shutil.which(self.folder / program if os.sep in program else program):
            raise FileNotFoundError(
                f"There is no program {program} to run. Put it on the PATH; or, if it is a script "
                "in the template, make it executable and write ./ before its name."
            )

    def commands_at(self, values: Mapping[str, float]) -> list[list[str]]:
        """With the values filled in."""
        return [
            [os.fsdecode(_filled(os.fsencode(x), values)) for x in own] for own in self.commands
        ]

    def copy_to(self, target: Path, values: Mapping[str, float]) -> None:
        """Make a new folder, with the values filled in."""
        target.mkdir(parents=True)
        for path in self._paths():
            copy = target / path.relative_to(self.folder)
            if path.is_dir():
                copy.mkdir()
                continue
            if (text := _text(path)) is None:
                shutil.copyfile(path, copy)
            else:
                copy.write_bytes(_filled(text, values))
            copy.chmod(path.stat().st_mode | 0o200)
