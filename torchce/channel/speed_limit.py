"""The warning for a channel that moves faster than its system expects."""

import warnings
from weakref import WeakKeyDictionary

from torchce.channel.factors import Factors
from torchce.checks import is_traced
from torchce.system import System, doppler_limit

# Each check synchronises with the device, so only the first channels of a training loop get one.
_CHECKS = 100
_checks_left: WeakKeyDictionary[System, int] = WeakKeyDictionary()


def warn_of_speed(channel: Factors, system: System) -> None:
    """Warns once for a system if one of its first 100 moving channels is too fast.

    The limit is `system.max_speed`. If that is 0, the user is taken to be testing receivers that
    ignore motion, and the limit is the highest speed that can be simulated.
    """
    if is_traced() or channel.doppler is None or not channel.doppler.numel():
        return
    if not (left := _checks_left.get(system, _CHECKS)):
        return
    shift = float(channel.doppler.detach().abs().max())
    limit = system.max_speed / system.wavelength or doppler_limit(system)
    too_fast = shift > 1.001 * limit
    _checks_left[system] = 0 if too_fast else left - 1
    if too_fast:
        cause = (
            f"system.max_speed={system.max_speed:g} m/s lets receivers follow only {limit:.5g} Hz"
            if system.max_speed
            else f"a channel counts as still within a symbol only up to {limit:.5g} Hz, 5% of the "
            "subcarrier spacing"
        )
        speed = shift * system.wavelength
        warnings.warn(
            f"the channel has Doppler shifts up to {shift:.5g} Hz, as at {speed:.3g} m/s, but "
            f"{cause}",
            stacklevel=3,
        )
