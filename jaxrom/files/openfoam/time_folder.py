"""A field's file as a template, and a time folder from such templates."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxrom.core.checkpoints import atomic_write
from jaxrom.files.openfoam.dictionary import WIDTHS, Token, Tree
from jaxrom.files.sources.run import components
from jaxrom.models.case import Template

# A gap stands for one number, for rows x components of them, or for the cells' values.
_GAP = re.compile(r"\0(?:(\d+)x(\d+)|(cells)x(\d+))?\0")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_KINDS = {width: kind for kind, width in reversed(WIDTHS.items())}


def _text(token: Token | list[Token], numbers: list[np.ndarray], indent: str) -> str:
    if isinstance(token, dict):
        inner = indent + "    "
        lines = (
            f"{inner}{key} {_text(own, numbers, inner)}{';' * isinstance(own, list)}\n"
            for key, own in token.items()
        )
        return f"\n{indent}{{\n{''.join(lines)}{indent}}}"
    if isinstance(token, list):
        return " ".join(_text(own, numbers, indent) for own in token)
    if isinstance(token, np.ndarray):
        numbers.append(token.ravel())
        return "\0{}x{}\0".format(*token.shape)
    if _NUMBER.fullmatch(token):
        numbers.append(np.array([float(token)]))
        return "\0\0"
    return token


def template_of(name: str, kind: str, width: int, dimensions: str, patches: Tree) -> Template:
    """From a field's class, its components, its units and its boundary conditions."""
    numbers = [np.zeros(0)]
    text = (
        f"FoamFile\n{{\n    version 2.0;\n    format ascii;\n    class {kind};\n"
        f"    object {name};\n}}\n\ndimensions {dimensions};\n\n"
        f"internalField \0cellsx{width}\0;\n\nboundaryField{_text(patches, numbers, '')}\n"
    )
    return Template(name, text, np.concatenate(numbers))  # type: ignore[arg-type]


def _field(values: np.ndarray) -> str:
    rows = [" ".join(f"{x:.15g}" for x in row) for row in values.tolist()]
    rows = rows if values.shape[1] == 1 else [f"({row})" for row in rows]
    if len(set(rows)) == 1:
        return f"uniform {rows[0]}"
    return "\n".join(
        [f"nonuniform List<{_KINDS[values.shape[1]]}>", str(len(rows)), "(", *rows, ")"]
    )


def _filled(template: Template, fields: Mapping[str, np.ndarray]) -> str:
    numbers, place = np.asarray(template.numbers, float), 0

    def fill(gap: re.Match) -> str:
        nonlocal place
        if gap[3]:  # Nothing flows along an axis that the mesh lacks.
            zeros = 0 * next(iter(fields.values()))
            names = components(template.name, int(gap[4]))
            return _field(np.stack([fields.get(name, zeros) for name in names], axis=1))
        shape = (int(gap[1]), int(gap[2])) if gap[1] else (1, 1)
        own = numbers[place : (place := place + shape[0] * shape[1])].reshape(shape)
        return _field(own) if gap[1] else f"{own.item():.15g}"

    return _GAP.sub(fill, template.text)


def write_time_folder(
    folder: Path, templates: tuple[Template, ...], fields: Mapping[str, np.ndarray]
) -> None:
    """A file for each template, in ASCII, which a case of either format reads."""
    if odd := [own.name for own in templates if Path(own.name).name != own.name]:
        raise ValueError(f"{odd[0]!r} is no name for a field's file. Train the ROM again.")
    texts = [_filled(template, fields) for template in templates]
    folder.mkdir(parents=True, exist_ok=True)
    for template, text in zip(templates, texts, strict=True):
        with atomic_write(folder / template.name) as file:
            file.write(text.encode())
