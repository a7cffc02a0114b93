import numpy as np

from treeloop.common.streams import Uniforms


def test_a_streams_draws_depend_on_the_step_and_not_on_how_it_is_read():
    whole = Uniforms().draw(5, "channel", 0, 50, 7)
    np.testing.assert_array_equal(Uniforms().draw(5, "channel", 13, 9, 7), whole[13:22])
    assert not np.isin(Uniforms().draw(5, "process", 0, 50, 7), whole).any()
