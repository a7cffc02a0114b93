import control
import numpy as np
import pytest
from scipy.stats import kstest, truncnorm

from treeloop.common.streams import Uniforms


def test_sampling_and_lqr_agree_with_python_control(blueprint):
    Q, R = np.diag([1.0, 2, 3, 4]), np.diag([0.5, 2])
    ours = blueprint("batch-reactor", {"controller.Q": [1, 2, 3, 4], "controller.R": R})
    plant = ours.scenario.plant
    sampled = control.c2d(control.ss(*map(np.array, (plant.A, plant.B, plant.C)), 0), plant.dt)
    np.testing.assert_allclose(ours.model.A, sampled.A, atol=1e-12)
    np.testing.assert_allclose(ours.gain, control.dlqr(sampled, Q, R)[0], atol=1e-9)


@pytest.mark.parametrize(("std", "bound"), [(1.0, 2.5), (0.1, 0.025), (1.0, 30.0)])
def test_the_noise_is_a_truncated_gaussian(blueprint, std, bound):
    noise = blueprint(overrides={"plant.process_noise": {"std": std, "bound": bound}}).model.process
    law = truncnorm(-bound / std, bound / std, scale=std)
    draws = noise.sample(Uniforms().draw(1, "test", 0, 5000, 3))
    assert kstest(draws.ravel(), law.cdf).pvalue > 0.001
    assert noise.variance[0] == pytest.approx(law.var())
