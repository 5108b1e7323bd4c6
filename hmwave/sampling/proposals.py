"""Densities that are fitted to points, to draw more like them. Any fit is a valid proposal."""

import warnings
from typing import Self

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

_EDGE = 1e-12  # keeps the normal score of a point on a face finite
_MOST_COMPONENTS = 12  # more follow a curved region better, and cost more to fit than they save
_LEAST_SHARES = np.array(
    [0.02, 0.06, 0.02, 0.06, 0.15]
)  # of a cover's parts: wide ones are insurance
_BROADER = 1.3  # on the broad Gaussian's sds, but not so as to pass those of the whole cube


def normal_scores(points: np.ndarray) -> np.ndarray:
    """The unit cube stretched over all space, so that a uniform point becomes a standard normal."""
    return ndtri(points.clip(_EDGE, 1 - _EDGE))


class GaussianMixture:
    """Gaussians with `shares` (g,), `means` (g, d) and lower `roots` (g, d, d) of covariances."""

    def __init__(self, shares: np.ndarray, means: np.ndarray, roots: np.ndarray) -> None:
        self.shares = shares
        self.means = means
        self.roots = roots
        self._whiteners = np.linalg.inv(roots)

    @classmethod
    def fit(cls, points: np.ndarray, most: int, rng: np.random.Generator) -> Self:
        """With as many Gaussians as the distinct `points` (n, d) allow, up to `most`."""
        from sklearn import mixture
        from sklearn.exceptions import ConvergenceWarning

        d = points.shape[1]
        centre = points.mean(axis=0)
        scale = points.std(axis=0) + 1e-14
        count = int(np.clip(len(np.unique(points[:, 0])) // (20 + d * (d + 1)), 1, most))
        model = mixture.GaussianMixture(
            count,
            tol=5e-3,
            reg_covar=1e-10,
            max_iter=25,
            init_params="k-means++",
            random_state=rng.integers(2**32),
        )
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(np.tile((points - centre) / scale, (1 + (len(points) < 2), 1)))
        # A component of few points borrows its shape from the rest, or it would be too thin.
        shares = model.weights_
        own = model.covariances_
        borrowed = np.maximum(1 - len(points) * shares / (3 * d), 0)[:, None, None]
        roots = np.linalg.cholesky(own + borrowed * np.tensordot(shares, own, 1))
        return cls(shares, centre + scale * model.means_, scale[:, None] * roots)

    def draw(self, n: int, rng: np.random.Generator, widening: float) -> np.ndarray:
        """`n` points, with every sd times `widening`."""
        parts = rng.choice(len(self.shares), n, p=self.shares)
        points = widening * rng.standard_normal((n, self.means.shape[1]))
        for part, (mean, root) in enumerate(zip(self.means, self.roots, strict=True)):
            points[parts == part] = mean + points[parts == part] @ root.T
        return points

    def log_density(self, points: np.ndarray, widening: float) -> np.ndarray:
        each = [
            np.log(share + 1e-300)
            - np.log(root.diagonal() * widening * np.sqrt(2 * np.pi)).sum()
            - (((points - mean) @ whitener.T / widening) ** 2).sum(axis=1) / 2
            for share, mean, root, whitener in zip(
                self.shares, self.means, self.roots, self._whiteners, strict=True
            )
        ]
        return np.logaddexp.reduce(each)


def _broad(scores: np.ndarray) -> GaussianMixture:
    """One Gaussian around normal `scores`. Where they are nearly as wide as the cube, so is it."""
    centred = scores - (mean := scores.mean(axis=0))
    variances, axes = np.linalg.eigh(centred.T @ centred / len(scores))
    sds = np.sqrt(variances.clip(1e-13 * variances.max() + 1e-26))
    sds = np.maximum(np.minimum(_BROADER * sds, 1), sds)
    root = np.linalg.qr((axes * sds).T).R.T
    return GaussianMixture(np.ones(1), mean[None], (root * np.sign(root.diagonal()))[None])


class Cover:
    """A density that covers the region which `points` of the unit cube are spread over.

    Its parts are mixtures in the cube itself, which suit a straight and thin region, and in the
    cube's normal scores, which suit one that reaches many faces. Each comes wider too, which bounds
    the weights in its tails. The last part is one broad Gaussian, for what the fits have missed.
    `shares` are the parts' weights.
    """

    def __init__(
        self, points: np.ndarray, rng: np.random.Generator, shares: np.ndarray | None = None
    ) -> None:
        scores = normal_scores(points)
        wider = 1 + 1.2 / np.sqrt(points.shape[1])
        plain, scored = (GaussianMixture.fit(p, _MOST_COMPONENTS, rng) for p in (points, scores))
        self._parts = [
            (plain, False, 1.0),
            (plain, False, wider),
            (scored, True, 1.0),
            (scored, True, wider),
            (_broad(scores), True, 1.0),
        ]
        self._shares = np.full(5, 0.2) if shares is None else shares

    def better_shares(self, uniform: np.ndarray) -> np.ndarray:
        """Shares by how well each part explains `uniform` points that it was not fitted to."""
        logs = self._logs(uniform)
        shares = self._shares
        for _ in range(10):
            shares = softmax(logs + np.log(shares + 1e-300)[:, None], axis=0).mean(axis=1)
        return (shares + _LEAST_SHARES) / (1 + _LEAST_SHARES.sum())

    def _logs(self, points: np.ndarray) -> np.ndarray:
        scores = normal_scores(points)
        stretch = (scores**2 + np.log(2 * np.pi)).sum(axis=1) / 2
        return np.array(
            [
                mixture.log_density(scores if scored else points, widening) + scored * stretch
                for mixture, scored, widening in self._parts
            ]
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._logs(points), axis=0, b=self._shares[:, None])

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Those of `n` draws that fall in the cube."""
        drawn = []
        for count, (mixture, scored, widening) in zip(
            rng.multinomial(n, self._shares), self._parts, strict=True
        ):
            points = mixture.draw(count, rng, widening)
            drawn.append(ndtr(points) if scored else points)
        points = np.vstack(drawn)
        return points[((points >= 0) & (points <= 1)).all(axis=1)]
