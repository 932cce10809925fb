"""The layout of a SAS transport file, of version 5 or 8 (SAS technical paper TS-140).

The file is a run of cards of 80 bytes. Each data set, or member, has these sections, each opened by a heading card:

    MEMBER   the heading gives the size of a variable's description
    DSCRPTR  the name of the data set
    NAMESTR  the descriptions of the variables
    LABEL    in version 8 only, any labels and formats that are too long for the descriptions
    OBS      the rows, one after the other, with blanks to the end of the last card

pandas takes blank text near the end for that padding. Both it and pyreadstat read a second member as more rows, and
accept a file that was cut short.
"""

import re
import struct
from typing import NamedTuple

import numpy as np

TRANSPORT_MARK = b"HEADER RECORD*******"
_CARD = 80
_HEADING = re.compile(rb"HEADER RECORD\*{7}(.{8})HEADER RECORD!{7}")
_DESCRIPTION = struct.Struct(">h2xh2x8s40x8s24x")  # type, width, name and format. A long name may follow.
_MISSING_CODES = np.frombuffer(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)


class Variable(NamedTuple):
    name: bytes
    is_text: bool
    format: str
    start: int  # in the row
    width: int


class Member(NamedTuple):
    name: str
    variables: list[Variable]
    rows: np.ndarray  # bytes, of shape (rows, width of a row)

    def values(self, variable: Variable) -> np.ndarray:
        """Floats, or strings of bytes."""
        fields = self.rows[:, variable.start : variable.start + variable.width]
        if variable.is_text:
            return np.ascontiguousarray(fields).view(f"S{variable.width}")[:, 0]
        return _ibm_floats(fields)


class _Section(NamedTuple):
    kind: bytes
    numbers: bytes  # the rest of the heading
    body: memoryview


def _ibm_floats(fields: np.ndarray) -> np.ndarray:
    """±0.fraction · 16^(exponent − 64), from bytes of shape (rows, 2 to 8).

    The first byte holds the sign and the exponent, and the others as much of the 56 bits of the fraction as was kept.
    A missing value has no fraction, and its code as its first byte.
    """
    padded = np.zeros((len(fields), 8), np.uint8)
    padded[:, 1 : fields.shape[1]] = fields[:, 1:]
    fraction = padded.view(">u8")[:, 0]
    first = fields[:, 0].astype(np.int32)
    magnitude = np.ldexp(fraction.astype(float), 4 * (first % 128 - 64) - 56)
    is_missing = (fraction == 0) & np.isin(first, _MISSING_CODES)
    return np.where(is_missing, np.nan, np.where(first >= 128, -magnitude, magnitude))


def _sections(content: bytes) -> list[_Section]:
    headings = [match for match in _HEADING.finditer(content) if match.start() % _CARD == 0]
    ends = [match.start() for match in headings[1:]] + [len(content)]
    sections = []
    for match, end in zip(headings, ends, strict=False):
        start = match.start() + _CARD
        sections.append(_Section(match[1].strip(), content[match.end() : start], memoryview(content)[start:end]))
    return sections


def _variables(descriptions: memoryview, size: int, has_long_names: bool) -> list[Variable]:
    variables: list[Variable] = []
    start = 0
    for offset in range(0, len(descriptions) - size + 1, size):
        kind, width, name, format_name = _DESCRIPTION.unpack_from(descriptions, offset)
        is_valid = (kind == 1 and 2 <= width <= 8) or (kind == 2 and width > 0)
        if not is_valid:
            raise ValueError(f"the description of variable {len(variables) + 1} is damaged")
        if has_long_names:
            name = bytes(descriptions[offset + _DESCRIPTION.size :][:32]).strip(b" \0") or name
        variables.append(Variable(name, kind == 2, format_name.decode("latin-1"), start, width))
        start += width
    return variables


def _rows(section: _Section, width: int) -> np.ndarray:
    """Version 5 does not count its rows. They go on until the rest is blank and less than a card."""
    body = section.body
    n_rows = len(body) // width
    is_padding = lambda start: len(body) - start < _CARD and not bytes(body[start:]).strip(b" ")
    if not is_padding(n_rows * width):
        raise ValueError("it ends within a row, so it was cut short")
    stated = section.numbers[:15].strip()
    n_stated = int(stated) if section.kind == b"OBSV8" and stated.isdigit() else 0
    if n_stated > n_rows:
        raise ValueError(f"it has {n_rows} of its {n_stated} rows, so it was cut short")
    while n_rows > n_stated and is_padding((n_rows - 1) * width):
        n_rows -= 1
    return np.frombuffer(body, np.uint8, n_rows * width).reshape(n_rows, width)


def _member(sections: list[_Section]) -> Member:
    kinds = b" ".join(section.kind for section in sections)
    if not re.fullmatch(rb"MEMBER DSCRPTR NAMESTR OBS|MEMBV8 DSCPTV8 NAMSTV8 (?:LABELV[89] )?OBSV8", kinds):
        raise ValueError("the header of a data set is damaged or cut short")
    opening, title, descriptions = sections[:3]
    is_version_8 = opening.kind == b"MEMBV8"
    name = bytes(title.body[8 : 40 if is_version_8 else 16]).decode("latin-1").strip(" \0")
    variables = _variables(descriptions.body, int(opening.numbers[26:30]), is_version_8)
    width = sum(variable.width for variable in variables)
    return Member(name, variables, _rows(sections[-1], width) if width else np.empty((0, 0), np.uint8))


def members_of(content: bytes) -> list[Member]:
    """Raises ValueError, with the reason, for a damaged file."""
    end = len(content) - len(content) % _CARD
    if content[end:].strip(b"\r\n\x1a"):
        raise ValueError("its length is not a multiple of 80 bytes, so it was cut short or changed on its way")
    groups: list[list[_Section]] = []
    for section in _sections(content[:end])[1:]:  # the first describes the library
        if section.kind.startswith(b"MEMB") or not groups:
            groups.append([])
        groups[-1].append(section)
    return [_member(sections) for sections in groups]
