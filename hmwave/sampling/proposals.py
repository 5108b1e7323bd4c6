"""Densities that are fitted to points, to draw more like them. Any fit is a valid proposal."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri, softmax

from hmwave.sampling.moves import in_cube

_EDGE = 1e-12  # keeps the normal score of a point on a face finite
_MOST_COMPONENTS = 12  # more follow a curved region better, and cost more to fit than they save
# For each part of a `DefensiveMixture`, in order. The wide ones are insurance, so they keep more.
_LEAST_SHARES = np.array([0.02, 0.06, 0.02, 0.06, 0.15])
_BROADER = 1.3  # on the broad Gaussian's sds, but not so as to pass those of the whole cube


def normal_scores(points: np.ndarray) -> np.ndarray:
    """The unit cube stretched over all space, so that a uniform point becomes a standard normal."""
    return ndtri(points.clip(_EDGE, 1 - _EDGE))


def fit_by_em(points: np.ndarray, components: int, **options: Any) -> Any:
    """scikit-learn's `GaussianMixture`, fitted. A rough fit serves, so it need not converge."""
    from sklearn import exceptions, mixture

    with warnings.catch_warnings(action="ignore", category=exceptions.ConvergenceWarning):
        return mixture.GaussianMixture(components, **options).fit(points)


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
        n, d = points.shape
        centre = points.mean(axis=0)
        scale = points.std(axis=0) + 1e-14
        scaled = (points - centre) / scale
        points_each = 20 + d * (d + 1)  # two for each element of a covariance, and some to spare
        distinct = len(np.unique(points[:, 0]))
        model = fit_by_em(
            scaled if n > 1 else scaled.repeat(2, axis=0),  # scikit-learn refuses a single point
            np.clip(distinct // points_each, 1, most),
            tol=5e-3,
            reg_covar=1e-10,  # the region may be a very thin one
            max_iter=25,
            init_params="k-means++",
            random_state=rng.integers(2**32),
        )
        # A component of under 3d points would be too thin, so it borrows from the mean covariance.
        shares = model.weights_
        borrowed = np.maximum(1 - n * shares / (3 * d), 0)[:, None, None]
        covariances = model.covariances_ + borrowed * np.tensordot(shares, model.covariances_, 1)
        roots = scale[:, None] * np.linalg.cholesky(covariances)
        return cls(shares, centre + scale * model.means_, roots)

    def draw(self, n: int, rng: np.random.Generator, inflation: float) -> np.ndarray:
        """`n` points, with every sd times `inflation`."""
        components = rng.choice(len(self.shares), n, p=self.shares)
        points = inflation * rng.standard_normal((n, self.means.shape[1]))
        for i, root in enumerate(self.roots):
            own = components == i
            points[own] = self.means[i] + points[own] @ root.T
        return points

    def log_density(self, points: np.ndarray, inflation: float = 1.0) -> np.ndarray:
        """At (m, d) points, with every sd times `inflation`."""
        terms = []
        for i, root in enumerate(self.roots):
            scores = (points - self.means[i]) @ self._whiteners[i].T / inflation
            log_normaliser = np.log(root.diagonal() * inflation * np.sqrt(2 * np.pi)).sum()
            log_share = np.log(self.shares[i] + 1e-300)
            terms.append(log_share - log_normaliser - (scores**2).sum(axis=1) / 2)
        return np.logaddexp.reduce(terms)


def _broad(scores: np.ndarray) -> GaussianMixture:
    """One Gaussian around normal `scores`. Where they are nearly as wide as the cube, so is it."""
    mean = scores.mean(axis=0)
    centred = scores - mean
    variances, axes = np.linalg.eigh(centred.T @ centred / len(scores))
    sds = np.sqrt(variances.clip(1e-13 * variances.max() + 1e-26))  # rounding can leave them at 0
    sds = np.maximum(np.minimum(_BROADER * sds, 1), sds)
    # QR gives a triangular root where the covariance itself is too ill-conditioned for Cholesky.
    root = np.linalg.qr((axes * sds).T).R.T
    root = root * np.sign(root.diagonal())
    return GaussianMixture(np.ones(1), mean[None], root[None])


class _Part(NamedTuple):
    mixture: GaussianMixture
    in_scores: bool
    inflation: float = 1.0


class DefensiveMixture:
    """A density that covers the region which `points` of the unit cube are spread over.

    Its parts are mixtures in the cube itself, which suit a straight and thin region, and in the
    cube's normal scores, which suit one that reaches many faces. Each comes wider too, which bounds
    the weights in its tails. The last part is one broad Gaussian, for what the fits have missed.
    `shares` are the parts' weights, and are equal by default.
    """

    def __init__(
        self, points: np.ndarray, rng: np.random.Generator, shares: np.ndarray | None = None
    ) -> None:
        scores = normal_scores(points)
        of_points = GaussianMixture.fit(points, _MOST_COMPONENTS, rng)
        of_scores = GaussianMixture.fit(scores, _MOST_COMPONENTS, rng)
        wider = 1 + 1.2 / np.sqrt(points.shape[1])  # its overlap with the fit is alike in any d
        self._parts = [
            _Part(of_points, in_scores=False),
            _Part(of_points, in_scores=False, inflation=wider),
            _Part(of_scores, in_scores=True),
            _Part(of_scores, in_scores=True, inflation=wider),
            _Part(_broad(scores), in_scores=True),
        ]
        self._shares = np.full(5, 0.2) if shares is None else shares

    def _log_densities(self, points: np.ndarray) -> np.ndarray:
        """Each part's log density in the cube, shape (parts, m)."""
        scores = normal_scores(points)
        log_jacobian = (scores**2 + np.log(2 * np.pi)).sum(axis=1) / 2
        return np.array(
            [
                mixture.log_density(scores, inflation) + log_jacobian
                if in_scores
                else mixture.log_density(points, inflation)
                for mixture, in_scores, inflation in self._parts
            ]
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return logsumexp(self._log_densities(points), axis=0, b=self._shares[:, None])

    def better_shares(self, uniform: np.ndarray) -> np.ndarray:
        """Shares by how well each part explains `uniform` points that it was not fitted to."""
        log_densities = self._log_densities(uniform)
        shares = self._shares
        for _ in range(10):  # steps of EM
            responsibilities = softmax(log_densities + np.log(shares + 1e-300)[:, None], axis=0)
            shares = responsibilities.mean(axis=1)
        return (shares + _LEAST_SHARES) / (1 + _LEAST_SHARES.sum())

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Those of `n` draws that fall in the cube."""
        drawn = []
        for count, part in zip(rng.multinomial(n, self._shares), self._parts, strict=True):
            points = part.mixture.draw(count, rng, part.inflation)
            drawn.append(ndtr(points) if part.in_scores else points)
        points = np.vstack(drawn)
        return points[in_cube(points)]
