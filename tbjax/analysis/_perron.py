"""The spectral radius of a non-negative matrix, differentiable to any order.

General eigensolvers batch badly, lack higher derivatives and cannot be exported for a GPU.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..core._kernel import one_kernel
from ..core._linalg import matmul, solve
from ._newton import tolerance

_MOST_SQUARINGS = 80


@jax.custom_jvp
def perron_root(matrix: jax.Array) -> jax.Array:
    return (_projector(matrix).T * matrix).sum()


@perron_root.defjvp
def _perron_root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return perron_root(*primals), (_projector(*primals).T * tangents[0]).sum()


@jax.custom_jvp
def _projector(matrix: jax.Array) -> jax.Array:
    """The right eigenvector times the left one, with trace 1."""
    return _square_repeatedly(matrix)


@_projector.defjvp
def _projector_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    (matrix,), (change,) = primals, tangents
    projector, root, eye = _projector(matrix), perron_root(matrix), jnp.eye(len(matrix))
    resolvent = solve(root * (eye + projector) - matrix, eye - projector)
    return projector, matmul(matmul(resolvent, change), projector) + matmul(
        matmul(projector, change), resolvent
    )


@one_kernel
def _square_repeatedly(matrix: jax.Array) -> jax.Array:
    # The shift leaves the root alone on its circle even if the matrix is periodic, as with a vector and a host.
    # Its size comes from the short cycles, since an entry on no cycle can be huge and yet not matter.
    cycles = jnp.sqrt(jnp.abs(matrix * matrix.T).sum()) + jnp.abs(
        matmul(matrix, matrix) * matrix.T
    ).sum() ** (1 / 3)
    size = jnp.where(cycles > 0, cycles, jnp.abs(matrix).max())
    shifted = matrix / jnp.where(size > 0, size, 1.0) + jnp.eye(len(matrix)) / 64

    def square(carry: Any) -> Any:
        power, _, count = carry
        squared = matmul(power, power)
        trace = jnp.trace(squared)  # 1 once the power has rank one
        return squared / trace, jnp.abs(trace - 1), count + 1

    start = (shifted / jnp.trace(shifted), 1.0, 0)
    return lax.while_loop(
        lambda c: ((c[1] > tolerance(1e-9)) | (c[2] < 8)) & (c[2] < _MOST_SQUARINGS), square, start
    )[0]
