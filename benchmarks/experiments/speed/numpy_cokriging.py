"""Penalized co-kriging in NumPy and SciPy with analytic gradients, for `numpy_etsso`.

The model, priors, penalty and stopping rules are those that jaxquant's eTSSO-QML uses. Matrices
hold only the points and levels in use. Parameters have a row for each level: the log lengthscales,
the log variance, and the rho that carries the level below to it.
"""

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

JITTER = 1e-10
PENALTY, MARGIN, PENALIZED_FITS = 3_000.0, 3e-3, 6


class Cokriging:
    """Estimates `y[n, m]` with covariance `noise[n, m, m]`, at `x[n, d]` in the unit cube."""

    def __init__(self, x: np.ndarray, y: np.ndarray, noise: np.ndarray) -> None:
        (n, m), d = y.shape, x.shape[1]
        self.x, self.offset = x, y.mean(axis=0)
        self.scale = np.sqrt(y.var(axis=0) + np.einsum("nkk->nk", noise).min(axis=0))
        self.y = ((y - self.offset) / self.scale).T.ravel()
        noise = noise / np.outer(self.scale, self.scale)
        self.noise = np.einsum("nks,np->knsp", noise, np.eye(n)).reshape(m * n, m * n)
        self.basis = np.repeat(np.eye(m), n, axis=0)
        self.squares = (x[:, None] - x) ** 2
        self.centre = np.tile([*[np.log(0.3 * d**0.5)] * d, np.log(0.1), 1.0], (m, 1))
        self.centre[0, d] = 0
        self.precision = np.array([*[1.0] * d, 1 / 2.5**2, 1.0])

    def fit(self, start: np.ndarray) -> np.ndarray:
        """Raise the penalty while the predicted levels cross; leaves the model conditioned."""
        parameters, watched = start, np.empty((0, self.x.shape[1]))
        for fits in range(PENALIZED_FITS + 1):
            weight = PENALTY * fits * (fits + 1) / 2
            parameters = descend(self._loss, parameters, 25, (weight, watched))
            self._condition(parameters)
            if len(parameters) == 1:
                break
            point, gap = self._narrowest()
            if gap >= -1e-4:
                break
            watched = np.vstack([watched, point])
        self.noiseless = self._factor(self.spatial)
        return parameters

    def mean(self, points: np.ndarray, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A combination `mix[m]` of the levels' means, and its gradient in the points."""
        correlations, slopes = self._correlations(points)
        shares = (self.loadings.T @ self.weights.reshape(len(mix), -1)) * (
            (mix * self.scale) @ self.loadings
        )[:, None]
        constant = mix @ (self.offset + self.scale * self.trend)
        values = constant + np.einsum("qcn,cn->q", correlations, shares)
        return values, np.einsum("qcnd,cn->qd", slopes, shares)

    def spatial_variance(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Eq. 7 at the last level, and its gradient in the points."""
        correlations, slopes = self._correlations(points)
        products, last = self.loadings * self.loadings[-1], np.eye(len(self.scale))[-1]
        cross = (products @ correlations).reshape(len(points), -1)
        weights, multipliers = self._kriging_weights(self.noiseless, cross, last)
        variance = products[-1].sum() - np.sum(weights * cross, axis=1) + multipliers @ last
        shares = products.T @ weights.reshape(len(points), len(last), -1)
        gradient = -2 * np.einsum("qcnd,qcn->qd", slopes, shares)
        return np.maximum(variance, 1e-14) * self.scale[-1] ** 2, gradient * self.scale[-1] ** 2

    def _correlations(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        differences = (points[:, None] - self.x)[:, None]
        scaled = differences * self.inverse_squares[:, None]
        correlations = np.exp(-0.5 * np.sum(scaled * differences, axis=-1))
        return correlations, -scaled * correlations[..., None]

    def _factor(self, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
        covariance = covariance.copy()
        covariance.flat[:: len(covariance) + 1] *= 1 + JITTER
        factor, _ = lapack.dpotrf(covariance, lower=True, overwrite_a=True)
        solved, _ = lapack.dpotrs(factor, self.basis, lower=True)
        return factor, solved, np.linalg.inv(self.basis.T @ solved)

    def _kriging_weights(self, system: tuple, cross: np.ndarray, mix: np.ndarray) -> tuple:
        factor, solved, trend_covariance = system
        multipliers = (mix - cross @ solved) @ trend_covariance
        weights = lapack.dpotrs(factor, cross.T, lower=True)[0].T + multipliers @ solved.T
        return weights, multipliers

    def _condition(self, parameters: np.ndarray) -> None:
        m, n = len(parameters), len(self.x)
        self.inverse_squares = np.exp(-2 * parameters[:, :-2])
        self.loadings = np.diag(np.exp(parameters[:, -2] / 2))
        for level in range(1, m):
            self.loadings[level] += parameters[level, -1] * self.loadings[level - 1]
        self.correlations = np.exp(-0.5 * self.squares @ self.inverse_squares.T)
        self.products = (self.loadings[:, None] * self.loadings).reshape(m * m, m)
        blocks = (self.correlations @ self.products.T).reshape(n, n, m, m)
        self.spatial = blocks.transpose(2, 0, 3, 1).reshape(m * n, m * n)
        self.system = factor, solved, trend_covariance = self._factor(self.spatial + self.noise)
        self.trend = trend_covariance @ (self.y @ solved)
        self.weights, _ = lapack.dpotrs(factor, self.y - self.basis @ self.trend, lower=True)

    def _loss(self, parameters: np.ndarray, weight: float, watched: np.ndarray) -> tuple:
        self._condition(parameters)
        factor, away = self.system[0], parameters - self.centre
        value = np.log(factor.diagonal()).sum() + self.y @ self.weights / 2
        value += np.sum(self.precision * away**2) / 2
        whitener, _ = lapack.dtrtri(factor, lower=True)
        sensitivity = (whitener.T @ whitener - np.outer(self.weights, self.weights)) / 2
        gradient = self.precision * away
        if weight:
            gaps = np.array([self.mean(watched, mix)[0] for mix in self._gap_mixes()])
            pair, place = np.unravel_index(gaps.argmin(), gaps.shape)
            if gaps.min() < MARGIN:
                value += weight * (MARGIN - gaps.min())
                point, mix = watched[place], self._gap_mixes()[pair] * self.scale
                correlations = self._correlations(point[None])[0][0]
                cross = ((self.loadings * (mix @ self.loadings)) @ correlations).reshape(1, -1)
                weights, _ = self._kriging_weights(self.system, cross, mix)
                sensitivity += weight * np.outer(weights, self.weights)
                direct, squares = np.outer(mix, self.weights), (self.x - point)[None] ** 2
                gradient -= weight * self._pull(parameters, direct, correlations.T[None], squares)
        return value, gradient + self._pull(
            parameters, sensitivity, self.correlations, self.squares
        )

    def _pull(
        self,
        parameters: np.ndarray,
        sensitivity: np.ndarray,
        correlations: np.ndarray,
        squares: np.ndarray,
    ) -> np.ndarray:
        """From the gradient in a covariance matrix to the gradient in the parameters."""
        q, n, m = correlations.shape
        blocks = sensitivity.reshape(m, q, m, n).transpose(1, 3, 0, 2).reshape(q * n, m * m)
        correlations = correlations.reshape(q * n, m)
        gradient = np.zeros_like(parameters)
        by_pair = (blocks @ self.products) * correlations
        gradient[:, :-2] = by_pair.T @ squares.reshape(q * n, -1) * self.inverse_squares
        by_product = (blocks.T @ correlations).reshape(m, m, m)
        by_loading = np.sum((by_product + by_product.transpose(1, 0, 2)) * self.loadings, axis=1)
        for level in range(m - 1, 0, -1):
            gradient[level, -1] = by_loading[level] @ self.loadings[level - 1]
            by_loading[level - 1] += parameters[level, -1] * by_loading[level]
        gradient[:, -2] = by_loading.diagonal() * self.loadings.diagonal() / 2
        return gradient

    def _gap_mixes(self) -> np.ndarray:
        return np.diff(np.eye(len(self.scale)), axis=0) / self.scale.mean()

    def _narrowest(self) -> tuple[np.ndarray, float]:
        """The least gap between successive levels: the best of a lattice, polished."""
        d = self.x.shape[1]
        lattice = np.arange(70 * d)[:, None] * np.exp(np.arange(d) / d) % 1
        lattice[:, 0] = np.linspace(0, 1, len(lattice))
        points, mixes = np.vstack([lattice, self.x]), self._gap_mixes()
        gaps = np.array([self.mean(points, mix)[0] for mix in mixes])
        pair, place = np.unravel_index(gaps.argmin(), gaps.shape)

        def gap(point: np.ndarray) -> tuple:
            values, slopes = self.mean(point, mixes[pair])
            return values[0], slopes

        point = descend(gap, points[place][None], 12, box=True)
        return point[0], gap(point)[0]


def descend(
    function: object, start: np.ndarray, steps: int, arguments: tuple = (), box: bool = False
) -> np.ndarray:
    """L-BFGS-B on a function that returns its value and gradient, for an array of any shape."""

    def flat(values: np.ndarray) -> tuple:
        value, gradient = function(values.reshape(start.shape), *arguments)
        return value, gradient.ravel()

    bounds = [(0, 1) if box else (-15, 10)] * start.size
    found, *_ = optimize.fmin_l_bfgs_b(flat, start.ravel(), bounds=bounds, factr=5e11, maxfun=steps)
    return found.reshape(start.shape)
