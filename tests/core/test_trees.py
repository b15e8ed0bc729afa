import jax.numpy as jnp
import numpy as np
import pytest

from hedepso_jax.core import forms, trees


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_put_writes_the_masked_rows_on_every_platform(platform):
    old = {"row": jnp.zeros((4, 2)), "number": jnp.arange(4)}
    new = {"row": jnp.array([[1.0, 2], [3, 4], [5, 6]]), "number": jnp.array([7, 8, 9])}
    with forms.tracing_for(platform):
        written = trees.put(old, jnp.array([3, 1, 0]), new, jnp.array([True, False, True]))
    np.testing.assert_array_equal(written["row"], [[5, 6], [0, 0], [0, 0], [1, 2]])
    np.testing.assert_array_equal(written["number"], [9, 1, 2, 7])
