"""The launchers of RegVol's kernels. What `launch` says of arguments holds here too."""

from typing import NamedTuple

import numpy as np

from gpuvol.backends.cuda import sources
from gpuvol.backends.cuda.launch import DeviceArray, Matrix, n_tiles, or_null, run_on


class RegVolState(NamedTuple):
    """The arrays of several RegVol draws, in the order in which kernels/pick.cu takes them."""

    keys: DeviceArray  # (n_draws,), the random keys
    alive: DeviceArray  # (n_draws, n)
    h: DeviceArray  # (n_draws, n), the weight of each row
    tile_sums: DeviceArray  # (n_draws, n_tiles), the sum of h over each tile of rows
    Z: DeviceArray  # (n_draws, r, r), the inverse Gram matrix
    v: DeviceArray  # (n_draws, d), which `pick` leaves for `downdate`
    x: DeviceArray  # (n_draws, r), the row picked, times the basis
    z: DeviceArray  # (n_draws, r), Z x, which `pick` scales so that Z gains z zᵀ


def propose(
    X: Matrix, state: RegVolState, step: int, proposed: DeviceArray, entries: DeviceArray
) -> None:
    """Take a row from each draw. Leave it in (n_draws,) `proposed` and (n_draws, d) `entries`."""
    run_on(
        X,
        "propose",
        len(state.keys),
        np.int64(len(X)),
        np.int64(step),
        state.keys,
        state.h,
        state.tile_sums,
        proposed,
        entries,
    )


def pick(
    X: Matrix,
    basis: DeviceArray | None,
    state: RegVolState,
    step: int,
    proposed: DeviceArray | None = None,
) -> None:
    """Remove one row from each draw, update Z, and leave v for `downdate`.

    With `proposed` rows, whose x and z must be in the state, it leaves Z as it is. If there is a
    basis too, it leaves v as it is.
    """
    n_draws, order, _ = state.Z.shape
    run_on(
        X,
        "pick",
        n_draws,
        np.int64(len(X)),
        or_null(basis),
        np.int32(order),
        np.int64(step),
        or_null(proposed),
        *state,
    )


def downdate(X: Matrix, v: DeviceArray, h: DeviceArray, tile_sums: DeviceArray) -> None:
    """Subtract (xᵀv)² from each row's h, and sum h by tiles. The shapes are as in `RegVolState`."""
    n_draws = len(v)
    # The kernel of width 1 reads along rows, which is slow if X is column-major.
    is_column_major = X.array.strides[0] == X.array.itemsize
    least_width = max(n_draws, 2) if is_column_major else n_draws
    wide_enough = [width for width in sources.DOWNDATE_WIDTHS if width >= least_width]
    width = min(wide_enough, default=max(sources.DOWNDATE_WIDTHS))
    run_on(
        X,
        "downdate",
        n_tiles(len(X)),
        np.int64(len(X)),
        v,
        np.int32(n_draws),
        h,
        tile_sums,
        variant=str(width),
    )
