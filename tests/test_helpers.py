"""The comparison that the other tests rest on."""

import numpy as np
import pytest
from helpers import close


@pytest.mark.parametrize(
    "got, want, nans",
    [
        (np.nan, np.nan, 0),
        ([1, np.nan], [1, np.nan], 0),
        ([1, 2], [1, np.nan], 0),
        ([np.nan, np.nan], [np.nan, np.nan], 1),
        ([np.nan, 1], [1, np.nan], 1),
    ],
)
def test_close_fails_on_a_nan_that_was_not_announced(got, want, nans):
    with pytest.raises(AssertionError):
        close(got, want, nans=nans)
