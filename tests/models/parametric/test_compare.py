import pickle

import pandas as pd

import jaxsurv as js


def test_the_ranking_is_a_plain_table_that_carries_its_fits(gehan, tmp_path):
    class Local(js.Distribution):  # cannot be pickled
        rate: js.Positive

        def log_survival(self, t):
            return -self.rate * t

    ranking = js.compare("Surv(weeks, relapse) ~ treat", gehan, [Local, "weibull", "weibull"])
    assert type(ranking) is pd.DataFrame and list(ranking.fits) == ["weibull", "weibull #3", "Local"]
    assert [fit.aic for fit in ranking.fits.values()] == ranking.aic.tolist()
    ranking.to_parquet(tmp_path / "ranking.parquet")
    for copy in (ranking.copy(), pickle.loads(pickle.dumps(ranking)), pd.read_parquet(tmp_path / "ranking.parquet")):
        pd.testing.assert_frame_equal(copy, ranking)
