"""An algorithm of a user's own that wants gradients."""

import numpy as np
import pytest

import hedepso_jax as hp


class Steepest(hp.Algorithm):
    def phases(self):
        return [hp.Phase(self.propose, self.accept, wants="gradients")]

    def propose(self, state, context):
        return state.position

    def accept(self, state, proposal, score, context):
        length = abs(context.gradients).sum(axis=1, keepdims=True)
        return state.replace(position=proposal.points - context.gradients / (2 + 0 * length))


@pytest.mark.parametrize("wrap", [lambda fun: fun, hp.host], ids=["autodiff", "differences"])
def test_whole_and_fixed_variables_have_no_slope_to_spoil_the_others(wrap):
    bounds = [(-5, 5), (2, 2), hp.Integer(1, 2)]
    bowl = wrap(lambda x: ((x - 1) ** 2).sum())
    found = hp.minimize(bowl, bounds, algorithm=Steepest(), max_evals=400)
    np.testing.assert_allclose(found.x, [1, 2, 1], atol=1e-6)
