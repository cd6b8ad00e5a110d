import numpy as np
import pytest
from scipy import stats

from tests.reference import Z
from tsbart_jax import datasets


def test_simulation_1():
    data = datasets.make_simulation1(20_000, 4, random_state=0)
    assert data.X.x1.corr(data.X.x2) == pytest.approx(0.25, abs=Z / np.sqrt(20_000))
    assert np.std(data.y - data.truth(data.X)) == pytest.approx(1, abs=Z / np.sqrt(40_000))
    amplitude = np.hypot(data.truth(data.X), data.truth(data.X.assign(t=data.X.t + np.pi / 2)))
    assert (amplitude.min(), amplitude.max()) == pytest.approx((0.5, 2))


@pytest.mark.parametrize("scenario", ["linear", "interaction", "nonlinear"])
def test_simulation_2(scenario):
    data = datasets.make_simulation2(20_000, scenario, random_state=0)
    survival = np.prod(1 - data.truth(data.X), axis=1).mean()
    assert 0.45 < survival < 0.55
    assert 1 - data.y.event.mean() == pytest.approx(survival, abs=Z * stats.sem(data.y.event))


def test_the_cohort_follows_the_papers_margins_and_its_own_truth():
    data = datasets.make_stillbirth_cohort(400_000, random_state=0)
    X, y = data.X, data.y
    shares = {
        0.00158: y.stillbirth,
        0.0915: X.diabetes | X.hypertension | X.other_risk,
        0.1523: X.ethnicity == "Black",
        0.0993: X.age < 20,
    }
    for share, flags in shares.items():
        assert flags.mean() == pytest.approx(share, abs=Z * stats.sem(flags))
    expected = (data.truth(X) * (data.grid <= y.week.to_numpy()[:, None])).sum(0)
    assert (np.abs(y.groupby("week").stillbirth.sum() - expected) < Z * np.sqrt(expected)).all()
    assert X.shape[1] == 10
