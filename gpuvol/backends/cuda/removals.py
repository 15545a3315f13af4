"""`gpuvol.protocol.Removals` on a GPU.

One removal from all draws is two launches, `pick` and `downdate`, and the host waits for neither.
A large Z takes a few more, so that many thread blocks share its products.
"""

import cupy
import numpy as np

from gpuvol.backends.cuda import launch, launch_regvol, products
from gpuvol.backends.cuda.device import float64_pieces, on_device, to_host
from gpuvol.backends.cuda.launch import Matrix, upload
from gpuvol.linalg.factorizations import factor_for_stored_rows
from gpuvol.runtime.arrays import Floats, Mask, Positions

# From this order on, one thread block should take longer over Z than the extra launches do. That is
# an estimate, and was not measured on a GPU.
MANY_BLOCKS_FROM = 128


class CudaRemovals:
    """RegVol's state for one draw from X for each key. `restart` must come before `remove`."""

    def __init__(self, X: Matrix, alive: Mask, keys: Positions, basis: Floats | None) -> None:
        self._X = X
        self._basis = basis
        self._n_draws = len(keys)
        self._order = X.n_columns if basis is None else basis.shape[1]
        with on_device(X.device):
            self._keys = upload(keys)
            self._alive = upload(np.tile(alive, (self._n_draws, 1)))
            self._device_basis = None if basis is None else upload(basis)
            if self._order >= MANY_BLOCKS_FROM:
                self._proposed = cupy.empty(self._n_draws, dtype=np.int64)
                self._transposed_basis = None if basis is None else upload(basis.T)

    def grams(self) -> Floats:
        with on_device(self._X.device):
            grams = cupy.zeros((self._n_draws, self._order, self._order), dtype=np.float64)
            pieces = float64_pieces(self._X, basis=self._device_basis, copies=self._n_draws)
            for span, piece in pieces:
                # Each draw gets a copy of the piece in which its removed rows are zero.
                alive = self._alive[:, np.newaxis, span]
                grams += (alive * piece.T) @ piece
            return grams.get()

    def restart(self, inverse_roots: Floats) -> None:
        X = self._X
        n_draws = self._n_draws
        with on_device(X.device):
            h = 1 - products.leverages(X, factor_for_stored_rows(self._basis, inverse_roots))
            h *= self._alive
            self._state = launch_regvol.RegVolState(
                keys=self._keys,
                alive=self._alive,
                h=h,
                tile_sums=cupy.empty((n_draws, launch.n_tiles(len(X))), dtype=np.float64),
                Z=upload(inverse_roots @ inverse_roots.transpose(0, 2, 1)),
                v=cupy.zeros((n_draws, X.n_columns), dtype=np.float64),
                x=cupy.empty((n_draws, self._order), dtype=np.float64),
                z=cupy.empty((n_draws, self._order), dtype=np.float64),
            )
            self.downdate()  # With v = 0, this only fills in the tiles' sums.

    def remove(self, steps: range) -> None:
        with on_device(self._X.device):
            for step in steps:
                if self._order >= MANY_BLOCKS_FROM:
                    self._pick_on_many_blocks(step)
                else:
                    launch_regvol.pick(self._X, self._device_basis, self._state, step)
                self.downdate()

    def _pick_on_many_blocks(self, step: int) -> None:
        """Do what `pick` can do alone, but give each product with a matrix a launch of its own."""
        X, basis, state = self._X, self._device_basis, self._state
        if self._transposed_basis is None:
            launch_regvol.propose(X, state, step, self._proposed, entries=state.x)
        else:
            # The last step's v has been used, so its memory can hold the row as it is stored.
            launch_regvol.propose(X, state, step, self._proposed, entries=state.v)
            launch.matvec(self._transposed_basis[np.newaxis], state.v, out=state.x)
        launch.matvec(state.Z, state.x, out=state.z)
        launch_regvol.pick(X, basis, state, step, self._proposed)
        launch.add_outer(state.Z, state.z)
        if basis is not None:
            launch.matvec(basis[np.newaxis], state.z, out=state.v)

    def downdate(self) -> None:
        """Update h for the last row picked. This is public so that a benchmark can time it."""
        launch_regvol.downdate(self._X, self._state.v, self._state.h, self._state.tile_sums)

    def survivors(self, n_alive: int) -> Positions:
        alive = to_host(self._alive)
        if np.any(alive.sum(axis=1) != n_alive):
            raise RuntimeError(
                f"RegVol found no row that it could remove on GPU {self._X.device}; "
                "use backend='numpy', and report what `gpuvol info --check` prints"
            )
        _, rows = np.nonzero(alive)
        return rows.reshape(self._n_draws, n_alive)
