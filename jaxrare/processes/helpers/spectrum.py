"""The top eigenvalue and eigenvector of a tilted generator, and the best tilt."""

from typing import NamedTuple

import numpy as np

_MOST_ITERATIONS = 5000  # meeting it is an error
_TOLERANCE = 1e-12  # relative, a little above float64's rounding


class Mode(NamedTuple):
    growth: float  # of E exp(theta·X(t))
    velocity: np.ndarray  # its gradient: the mean rates under the tilt
    log_vector: np.ndarray
    moves: np.ndarray  # the tilted chain's rates


class Spectrum:
    """Noda's inverse iteration, on the matrix rescaled by the vector so far.

    The vector's entries can span hundreds of decades, where a general eigensolver keeps only the largest.
    """

    def __init__(self, generator: np.ndarray, rates: np.ndarray) -> None:
        self.exits = -np.diag(generator)
        self.rates = rates
        with np.errstate(divide="ignore"):
            self.log_moves = np.log(generator + np.diag(self.exits))
        self.log_vector = np.zeros(len(generator))  # each call starts from the last one's answer

    def mode(self, theta: np.ndarray) -> Mode:
        diagonal = theta @ self.rates - self.exits
        ones = np.ones(len(self.exits))
        scale = np.abs(diagonal).max() + self.exits.max()
        for _ in range(_MOST_ITERATIONS):
            moves = np.exp(self.log_moves + self.log_vector - self.log_vector[:, None])
            sums = moves.sum(1) + diagonal  # the eigenvalue lies between the least and the greatest
            shifted = np.diag(sums.max() + _TOLERANCE * scale - diagonal) - moves
            if np.ptp(sums) <= 10 * _TOLERANCE * scale:
                occupied = np.abs(np.linalg.solve(shifted.T, ones))
                return Mode(float(sums.max()), self.rates @ occupied / occupied.sum(), self.log_vector, moves)
            step = np.log(np.abs(np.linalg.solve(shifted, ones)))
            self.log_vector = self.log_vector + step - step.max()
        raise ValueError("generator's tilted eigenvector did not converge: use rates that are closer in size")

    def best_tilt(self, levels: np.ndarray, stationary: np.ndarray) -> np.ndarray:
        """Maximises theta·levels over theta ≥ 0 with no growth."""
        from scipy.optimize import minimize  # slow to import

        sizes = np.maximum(np.abs(self.rates).max(1), 1e-300)
        drifts = self.rates @ stationary
        # In these units each coordinate's own root is of order one, from the drift and the long-run variance.
        centred = self.rates - drifts[:, None]
        generator = np.exp(self.log_moves) - np.diag(self.exits)
        memory = np.linalg.solve(stationary * self.exits.max() - generator, centred.T)
        spreads = np.sqrt(np.maximum(2 * (centred.T * memory).T @ stationary, 1e-12 * sizes**2 / self.exits.max()))
        units = np.max(-drifts / spreads) / spreads
        gains = levels * units / np.abs(levels * units).max()
        scale = np.max(-drifts * units)
        bounded = {
            "type": "ineq",
            "fun": lambda x: -self.mode(x * units).growth / scale,
            "jac": lambda x: -self.mode(x * units).velocity * units / scale,
        }
        found = minimize(
            lambda x: -gains @ x,
            np.ones(len(levels)),
            jac=lambda x: -gains,
            method="SLSQP",
            bounds=[(0, None)] * len(levels),
            constraints=bounded,
            options={"ftol": 1e-11, "maxiter": 200},
        )
        theta = np.where(found.x > 1e-8, found.x, 0) * units
        for _ in range(4 * theta.any()):  # Newton's steps along the ray, since the sampler needs no growth at all
            mode = self.mode(theta)
            theta = theta * (1 - mode.growth / (theta @ mode.velocity))
        return theta
