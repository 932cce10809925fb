"""What a command prints and draws."""

import importlib
import json
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsurv.models.results import _report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[[], "Axes"]


def _json_value(value: object) -> object:
    """Strict JSON has no NaN or infinity: they become null and text."""
    if isinstance(value, pd.DataFrame):
        return _json_value(value.to_dict("records"))
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_json_value(item) for item in value]
    return (None if np.isnan(value) else str(value)) if isinstance(value, float) and not np.isfinite(value) else value


def emit(arguments: Namespace, facts: object, *texts: object) -> None:
    print(json.dumps(_json_value(facts), indent=1, default=str) if arguments.json else "\n\n".join(map(str, texts)))


def as_text(table: pd.DataFrame, **formats: Callable[[float], str]) -> str:
    cell = lambda name, value: (
        formats[name](value) if name in formats else _report.number(value) if isinstance(value, float) else str(value)
    )
    return _report.grid_text(
        [list(table.columns), *([cell(*pair) for pair in row.items()] for row in table.to_dict("records"))]
    )


def check_outputs(arguments: Namespace) -> None:
    """Before the work, not after it."""
    for target in filter(None, (getattr(arguments, name, None) for name in ("plot", "save"))):
        if not Path(target).resolve().parent.is_dir() or Path(target).is_dir():
            raise FileNotFoundError(f"Cannot write {target}: it is a folder, or its folder does not exist.")
        if Path(target).resolve() == Path(arguments.file).resolve():
            raise ValueError(f"Writing {target} would overwrite the data.")
    if getattr(arguments, "plot", None):
        importlib.import_module("jaxsurv.plots")
        if Path(arguments.plot).suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"):
            raise ValueError("--plot takes a file name that ends in .png, .svg or .pdf.")


def draw(arguments: Namespace, drawing: Drawing) -> None:
    if arguments.plot:
        import matplotlib
        from matplotlib.figure import Figure

        matplotlib.use("agg")
        if isinstance(figure := drawing().figure, Figure):
            figure.savefig(arguments.plot, dpi=200)
