"""The power to which a noisy series' likelihood is raised, so that its posterior is not too sure.

Real noise is not Gaussian, and its correlations change from place to place. So each run stands in
for the observations, and the power is the one under which the runs best point to their own
settings. That is the learning rate of generalised Bayes (Bissiri, Holmes and Walker 2016).
"""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from hmwave.emulate.replicates import group
from hmwave.fit.training import TrainingSet
from hmwave.match.array_level import ArrayLevel

_RUNS = 400  # the latest, which lie nearest the posterior; they fix the power to about a tenth
_LEAST = 0.02  # power: a likelihood that needs less says next to nothing


def learning_rate(level: ArrayLevel, training: TrainingSet) -> float:
    """At most 1, which is the power for an exact simulator."""
    array = level.errors.array
    if not (training.noisy and array.is_joint and array.targets[0].compare == "run"):
        return 1.0
    scores = level.scores(training.y)
    rows = np.flatnonzero(~np.isnan(scores).any(axis=1))[-_RUNS:]
    settings, own = group(training.x[rows])
    if len(settings) < 2:
        return 1.0
    # The observations' own errors, as they are in the latent outputs.
    whitened = level.errors.likeliest.whiten(level.loadings)
    errors = np.linalg.pinv(whitened @ whitened.T, hermitian=True)
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(np.zeros(len(errors)), errors, len(rows), check_valid="ignore")
    observed = scores[rows] + draws
    logs = np.empty((len(rows), len(settings)))
    moments = level.moments(*level.model.latent(settings, 1, True))
    for column, (mean, sd) in enumerate(zip(*moments, strict=True)):
        covariance = np.outer(sd, sd) * level.correlations + errors
        squares = np.vecdot(observed - mean, np.linalg.solve(covariance, (observed - mean).T).T)
        logs[:, column] = -(squares + np.linalg.slogdet(covariance).logabsdet) / 2

    def loss(power: float) -> float:
        return -log_softmax(power * logs, axis=1)[np.arange(len(rows)), own].mean()

    return float(minimize_scalar(loss, bounds=(_LEAST, 1), options={"xatol": 0.01}).x)
