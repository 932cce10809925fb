"""What the residuals of every kind of model share."""

import numpy as np
import pandas as pd

from ._fitted_model import FittedModel


def checked_kind(kind: str, known: tuple[str, ...]) -> str:
    name = {"coxsnell": "cox_snell"}.get(name := kind.lower().replace("-", "_").replace("–", "_"), name)
    if name not in known:
        raise ValueError(f"There are no residuals of kind {kind!r}. Choose from {', '.join(known)}.")
    return name


def deviance(martingale: np.ndarray, event: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        log_term = np.log(np.where(event, 1 - martingale, 1.0))
    return np.sign(martingale) * np.sqrt(np.maximum(-2 * (martingale + log_term), 0))


def dfbeta(model: FittedModel) -> pd.DataFrame:
    return pd.DataFrame((model.solution.influence() * model.sample.weights).T, model.sample.index, model.index)
