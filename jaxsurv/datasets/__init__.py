"""Small public data sets, for examples and tests. Each is credited to those who collected it."""

from importlib import resources
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["describe", "load", "names"]

_DESCRIPTIONS = {
    "channing": "Residents of the Channing House retirement centre: ages in years at `entry` and `exit`, `death`, "
    "`gender`. From Klein and Moeschberger's Survival Analysis, through R's KMsurv package.",
    "colon": "Adjuvant therapy for colon cancer (Moertel et al.), as illness and death in years: recurrence `ill` at "
    "`ill_time`, and `dead` at `time`. Recoded from R's survival package.",
    "gbsg": "Breast cancer patients of the German Breast Cancer Study Group: `status` is recurrence or death at "
    "`rfstime` days. From R's survival package. `years` is derived, and `expected` is an invented background hazard.",
    "gehan": "Remission of leukaemia in `weeks`, 6-MP against placebo (Freireich et al. 1963; Gehan 1965). "
    "From R's MASS package.",
    "heart": "The Stanford heart transplant study, in `start`, `stop` rows of days. From R's survival package.",
    "ifluid": "Breakdown `time` of an insulating fluid by `voltage` (Nelson). From R's survival package.",
    "kidney": "Days to infection at a catheter, twice for each patient `id` (McGilchrist and Aisbett). From R's "
    "survival package.",
    "lung": "Advanced lung cancer, from the North Central Cancer Treatment Group: `time` in days; `status` is 1 if "
    "censored and 2 if dead. From R's survival package.",
    "melanoma": "Malignant melanoma in Odense (Andersen, Borgan, Gill and Keiding): `time` in days; `cause` is 0 if "
    "alive, 1 for death from melanoma and 2 for another death. Recoded from R's MASS package.",
    "turbine": "Turbine wheels inspected once for cracks (Nelson): `count` wheels cracked between `lower` and "
    "`upper`. From R's survival package.",
    "veteran": "The Veterans' Administration lung cancer trial: `time` in days. From R's survival package.",
}


def names() -> list[str]:
    """List the bundled data sets.

    Returns:
        The names that `load` and `describe` accept, in alphabetical order.
    """
    return list(_DESCRIPTIONS)


def describe(name: str) -> str:
    """Say what a bundled data set holds, and whose it is.

    Args:
        name: The name of the data set, one of `names()`.

    Returns:
        A few sentences on the study, its main columns and its source.

    Raises:
        ValueError: There is no data set of this name.
    """
    if name not in _DESCRIPTIONS:
        raise ValueError(f"There is no data set {name!r}. Choose from {', '.join(names())}.")
    return _DESCRIPTIONS[name]


def load(name: str) -> "pd.DataFrame":
    """Read a bundled data set. Nothing is downloaded.

    Args:
        name: The name of the data set, one of `names()`.

    Returns:
        A new pandas frame, which you may change without affecting later calls.

    Raises:
        ValueError: There is no data set of this name.
    """
    import pandas as pd

    describe(name)
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        return pd.read_csv(file)
