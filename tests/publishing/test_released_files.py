"""The models that earlier releases saved can be described, explained and shared."""

import numpy as np
import pandas as pd
import pytest

from tests.storage.test_files import FILES
from tests.storage.test_version1 import DATA
from tsbart_jax import load

X = DATA.assign(who=DATA.index // 6, site=0, treated=DATA.index % 5 < 2, years=DATA.time + 1)
X["band"] = pd.cut(DATA.age, [20, 30, 40, 50, 60])
NAMES = [path.name for path in sorted(FILES.glob("[rv][02]*.tsbart")) if "check" not in path.name]

pytestmark = pytest.mark.filterwarnings("ignore::tsbart_jax.DataWarning")  # they have three trees


@pytest.mark.parametrize("name", [*NAMES, "v1-tuned.tsbart", "v1-surrogate.tsbart"])
def test_it_is_described_explained_and_shared(name, tmp_path):
    model = load(FILES / name)
    assert "0.3 or earlier" in model.describe()
    model.save(tmp_path / "shared", data=False, n_draws=2)
    shared, rows = load(tmp_path / "shared"), X[:4].assign(who=-1, site=-1)
    assert "R-hat" in str(shared.summary()) or "too few" in shared.describe()
    if not model.groups:  # whose average may use simulated groups, which differ from draw to draw
        np.testing.assert_allclose(
            shared.predict_draws(rows)[:, 0], model.predict_draws(rows)[:, 0]
        )
    assert np.isfinite(shared.predict_draws(rows)).all()
    about = {"cause": model.causes[0]} if getattr(model, "causes", None) else {}
    if len(getattr(model, "classes_", [])) > 2:
        about = {"label": model.classes_[model._fit.outcome.chain[0]]}
    if getattr(model, "monotone", None):
        with pytest.raises(ValueError, match="monotone"):
            model.explain(X[:1])
        return
    forth, back = (model.explain(X[i:][:1], X[j:][:1], **about).mean for i, j in [(0, 40), (40, 0)])
    np.testing.assert_allclose(forth, -back, atol=1e-9)
    assert np.isfinite(model.explain(X[:2], **about).mean).all()
