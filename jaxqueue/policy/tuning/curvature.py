"""A batch of positive definite Hessians, held whole or as a diagonal with a few outer products."""

from typing import NamedTuple

import numpy as np


class Dense(NamedTuple):
    matrix: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray:
        return np.matvec(self.matrix, vector)

    def solve(self, normals: np.ndarray, added: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve with [[H, normals'], [normals, 0]], after adding `added` to its diagonal."""
        n, size = normals.shape[2], added.shape[1]
        system = np.zeros((len(added), size, size))
        system[:, :n, :n], system[:, n:, :n], system[:, :n, n:] = self.matrix, normals, normals.mT
        return _solve(system, added, right)


class LowRank(NamedTuple):
    """diag(d) + Σ ± v v', so that time and memory grow only as the number of parameters."""

    diagonal: np.ndarray
    vectors: np.ndarray
    signs: np.ndarray

    def times(self, vector: np.ndarray) -> np.ndarray:
        along = self.signs * np.matvec(self.vectors, vector)
        return self.diagonal * vector + np.vecmat(along, self.vectors)

    def solve(self, normals: np.ndarray, added: np.ndarray, right: np.ndarray) -> np.ndarray:
        """As `Dense.solve`, by Woodbury's identity."""
        n, rank = self.diagonal.shape[1], self.signs.shape[1]
        rows, diagonal = np.hstack([self.vectors, normals]), self.diagonal + added[:, :n]
        scaled = rows / diagonal[:, None]
        rest = np.matvec(scaled, right[:, :n]) - np.pad(right[:, n:], ((0, 0), (rank, 0)))
        small = _solve(scaled @ rows.mT, np.hstack([self.signs, -added[:, n:]]), rest)
        return np.hstack([(right[:, :n] - np.vecmat(small, rows)) / diagonal, small[:, rank:]])

    def updated(self, step: np.ndarray, change: np.ndarray) -> "LowRank":
        """After a BFGS update, with Powell's damping to keep it positive definite."""
        image = self.times(step)
        expected, found = (np.vecdot(step, slope)[:, None] for slope in (image, change))
        with np.errstate(all="ignore"):
            share = np.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
            change = share * change + (1 - share) * image
            pair = [image / np.sqrt(expected), change / np.sqrt(np.vecdot(step, change))[:, None]]
        added = np.where(expected[:, None] > 1e-18, np.stack(pair, axis=1), 0.0)
        signs = np.hstack([self.signs, np.tile([-1.0, 1.0], (len(step), 1))])
        return LowRank(self.diagonal, np.hstack([self.vectors, added]), signs)


Curvature = Dense | LowRank


def _solve(matrix: np.ndarray, added: np.ndarray, right: np.ndarray) -> np.ndarray:
    matrix = matrix + added[:, None] * np.eye(added.shape[1])
    try:
        return np.linalg.solve(matrix, right[..., None])[..., 0]
    except np.linalg.LinAlgError:  # Two limits that say the same can make one of them singular.
        return np.matvec(np.linalg.pinv(matrix, 0.0), right)
