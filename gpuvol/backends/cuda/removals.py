"""RegVol's state on the GPU. A removal is two launches for all draws, and no synchronization."""

import cupy
import numpy as np

from gpuvol.backends.cuda import launch
from gpuvol.backends.cuda.device import on_device, pieces, to_host
from gpuvol.backends.cuda.launch import Matrix, upload
from gpuvol.host.linalg import through
from gpuvol.runtime.arrays import Floats, Mask, Positions


class CudaRemovals:
    def __init__(self, X: Matrix, alive: Mask, keys: Positions, basis: Floats | None) -> None:
        self._X, self._basis, self._n_draws = X, basis, len(keys)
        self._order = X.n_columns if basis is None else basis.shape[1]
        with on_device(X.device):
            self._keys, self._alive = upload(keys), upload(np.tile(alive, (len(keys), 1)))
            self._device_basis = None if basis is None else upload(basis)

    def grams(self) -> Floats:
        with on_device(self._X.device):
            grams = cupy.zeros((self._n_draws, self._order, self._order), dtype=np.float64)
            for span, piece in pieces(self._X, None, self._device_basis, copies=self._n_draws):
                grams += (self._alive[:, None, span] * piece.T) @ piece
            return grams.get()

    def restart(self, inverse_roots: Floats) -> None:
        X, n_draws = self._X, self._n_draws
        with on_device(X.device):
            h = 1 - launch.leverages(X, through(self._basis, inverse_roots))
            h *= self._alive
            self._draws = launch.Draws(
                keys=self._keys,
                alive=self._alive,
                h=h,
                sums=cupy.empty((n_draws, launch.n_tiles(len(X))), dtype=np.float64),
                Z=upload(inverse_roots @ inverse_roots.transpose(0, 2, 1)),
                v=cupy.zeros((n_draws, X.n_columns), dtype=np.float64),
                work=cupy.empty((n_draws, 2, self._order), dtype=np.float64),
            )
            self.downdate()  # with v = 0, this only fills in the sums

    def remove(self, steps: range) -> None:
        with on_device(self._X.device):
            for step in steps:
                launch.pick(self._X, self._device_basis, self._draws, step)
                self.downdate()

    def downdate(self) -> None:
        launch.downdate(self._X, self._draws.v, self._draws.h, self._draws.sums)

    def survivors(self) -> Positions:
        return np.nonzero(to_host(self._alive))[1].reshape(self._n_draws, -1)
