import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics as sk

import dglasso_jax as dg
from tests.support import condition, random_model

RNG = np.random.default_rng(0)
TRUTHS = RNG.normal(size=(20, 6, 6)) * (RNG.random((20, 6, 6)) < 0.4)
GUESSES = np.round(TRUTHS + 0.6 * RNG.normal(size=TRUTHS.shape))  # rounding makes ties and zeros
GUESSES[0] = 0
PEERS = {
    "auc": lambda true, guess: sk.roc_auc_score(true, np.abs(guess)),
    "f1": lambda true, guess: sk.f1_score(true, guess != 0),
    "precision": lambda true, guess: sk.precision_score(true, guess != 0, zero_division=0),
    "recall": lambda true, guess: sk.recall_score(true, guess != 0),
    "specificity": lambda true, guess: sk.recall_score(~true, guess == 0),
    "accuracy": lambda true, guess: sk.accuracy_score(true, guess != 0),
}


@pytest.mark.parametrize("name", PEERS)
@pytest.mark.parametrize(
    "mask", [np.ones((6, 6), bool), ~np.eye(6, dtype=bool)], ids=["all", "between"]
)
def test_edge_scores_match_scikit_learn(name, mask):
    ours = jax.vmap(lambda true, guess: getattr(dg.metrics, name)(true, guess, mask=mask))(
        TRUTHS, GUESSES
    )
    theirs = [
        PEERS[name](true[mask] != 0, guess[mask])
        for true, guess in zip(TRUTHS, GUESSES, strict=True)
    ]
    assert_allclose(ours, theirs, rtol=1e-12)
    assert np.isnan(getattr(dg.metrics, name)(TRUTHS[0], GUESSES[0] * np.nan))


def test_errors():
    assert_allclose(dg.metrics.relative_error([[3, 4]], [[3, 3]]), 0.2)
    assert_allclose(dg.metrics.cnmse([[3, 4]], [[3, 3]]), 0.04)
    with pytest.raises(ValueError, match="estimate must be of shape"):
        dg.metrics.f1(np.eye(2), np.eye(3))


def test_held_out_likelihood():
    model, y = random_model(0), RNG.normal(size=(10, 3))
    assert_allclose(dg.metrics.held_out_nll(model, y), condition(model, y)[2], rtol=1e-10)
