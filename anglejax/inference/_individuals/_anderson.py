"""Anderson's acceleration of a fixed point (Walker and Ni 2011). NumPy only."""

import numpy as np

# This joins the unit diagonal of the normal equations, since successive residuals are nearly collinear. It is a
# hundred times the rounding error of single precision.
_RIDGE = 1e-5


class Anderson:
    """Of the latest `depth` updates, the combination whose residuals cancel best.

    Differences between successive updates are kept in single precision, which halves the memory. They shrink with the
    residual, and so does their rounding error.
    """

    def __init__(self, depth: int) -> None:
        self.depth, self.count = depth, 0
        self.latest: tuple[np.ndarray, np.ndarray] | None = None
        self.products = np.zeros((depth, depth))

    def interrupt(self) -> None:
        """Keep what is known of the map's derivative, but take the next update to be of a slightly shifted map."""
        self.latest = None

    def forget(self) -> None:
        self.count, self.latest = 0, None

    def leap(self, update: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """What to add to `update`. `residual` measures how far that lies from the point that gave it, in any units."""
        residual = residual.astype(np.float32)
        if self.latest is not None:
            if not self.count:
                self.updates, self.residuals = (np.zeros((self.depth, len(own)), np.float32) for own in self.latest)
            slot, self.count = self.count % self.depth, self.count + 1
            self.updates[slot], self.residuals[slot] = update - self.latest[0], residual - self.latest[1]
            self.products[slot] = self.products[:, slot] = self.residuals @ self.residuals[slot]
        self.latest = update, residual
        if not (used := min(self.count, self.depth)):
            return np.zeros_like(update)
        lengths = np.sqrt(self.products.diagonal()[:used]) + np.finfo(np.float32).tiny
        matrix = self.products[:used, :used] / np.outer(lengths, lengths) + _RIDGE * np.eye(used)
        shares = np.linalg.solve(matrix, self.residuals[:used] @ residual / lengths) / lengths
        return -shares.astype(np.float32) @ self.updates[:used]
