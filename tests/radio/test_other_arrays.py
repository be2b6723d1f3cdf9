import math

import pytest
import torch

from torchce import System
from torchce.channel.steering import array_response
from torchce.radio.feedback import AngleFeedback
from torchce.radio.precoders import MultiBeamPrecoder
from torchce.random_numbers import seeded_draw


@pytest.mark.parametrize("axis", [0, 1])
def test_a_line_array_feeds_back_its_angle_from_the_broadside_alone(axis):
    angles = torch.linspace(-1.5, 1.5, 41, dtype=torch.float64)
    directions = torch.full((41, 2), 2.0, dtype=torch.float64)
    directions[:, axis] = math.pi * angles.sin()
    feedback = AngleFeedback(4, axes=[axis])
    assert feedback.encode(directions).shape == (41, 1, 4)
    decoded = feedback(directions)
    assert not decoded[:, 1 - axis].any()
    assert ((decoded[:, axis] / math.pi).asin() - angles).abs().max() <= math.pi / 32 + 1e-12


def test_a_beam_has_the_whole_gain_of_an_array_at_any_spacing():
    end, direction = System(ud_array=(5, 3), ud_spacing=(0.3, 1.1)).ud, torch.tensor([[[1.0, -2]]])
    beam = MultiBeamPrecoder(end, None)(seeded_draw(0), direction, torch.ones(1, 1, dtype=bool))
    gain = (array_response(direction, end).mT @ beam).abs().square()
    torch.testing.assert_close(gain, torch.full_like(gain, 15))
