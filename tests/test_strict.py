"""The package under strict rank and dtype promotion, and with warnings as errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.job import make_job

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("strict_promotion")]


@pytest.mark.parametrize("suite", sorted({name.partition("/")[0] for name in hp.suites.names()}))
@pytest.mark.thorough(
    "float64-applied",
    "float64-cec2017",
    "float64-engineering",
    "float32-cec2006",
    "float32-classic",
)
def test_every_problem_of_the_suites_is_taken_in(suite, precision):
    for name in (name for name in hp.suites.names() if name.startswith(suite)):
        problem = hp.suites.get(name)
        frozen = admit(make_job(problem, "hedepso", 0, None, None, None, 0)).frozen.problem
        assert jax.eval_shape(frozen.value, jnp.zeros(problem.dim)).dtype == precision


def test_a_fit_with_named_variables_whole_numbers_and_a_history(loop):
    def loss(p, t, y, power):
        return jnp.sum((p["gain"] * t**power + p["step"] - y) ** 2) + power

    box, t = hp.Box({"gain": 0, "step": -9}, {"gain": 5, "step": 9}), np.linspace(0, 1, 9)
    options = {"integrality": {"gain": False, "step": True}, "history": 2, "runs": 2}
    found = hp.minimize(
        loss, box, args=(t, 1.5 * t**2 + 4, 2), algorithm="de", max_evals=2000, **options
    ).best()
    assert found.x == pytest.approx({"gain": 1.5, "step": 4}, abs=1e-5)
