"""The detection threshold, from the chance that noise alone passes for a path."""

import math

from torchce.channel.signal_model import SignalModel
from torchce.receivers.joint.grid import sub_bands

# At the default threshold, noise alone adds a path to about this share of the links.
_FALSE_ALARMS = 0.02


def noise_peak(signal: SignalModel, delays: int) -> float:
    """The energy `u`, in noise powers, that noise alone reaches with a chance of `_FALSE_ALARMS`.

    The match of noise is a smooth random field. Along an axis of `n` resolution cells it has
    `n sqrt(pi u / 3)` chances to peak near a height `u`, each with probability `exp(-u)`. An axis
    with limits, such as that of the Doppler shift, has one more chance at its ends.
    """
    periodic, limited = [], []
    for term, spans in zip(signal.terms[:3], signal.spans, strict=False):
        for resolution, (low, high) in zip(term.resolution, spans, strict=True):
            if math.isinf(high):
                periodic.append(2 * math.pi / resolution)
            else:
                limited.append((high - low) / resolution)
    if signal.band.resolution:
        periodic.append(delays * sub_bands(signal.system) + 1)
    # `u` stands on both sides of that equation, so it is iterated to its fixed point.
    peak = 10.0
    for _ in range(5):
        density = math.sqrt(math.pi * peak / 3)
        chances = [cells * density for cells in periodic] + [1 + it * density for it in limited]
        peak = math.log(math.prod(chances) / _FALSE_ALARMS)
    return peak
