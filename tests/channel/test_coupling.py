import math

import pytest
import torch
from scipy.integrate import quad
from scipy.special import j0

import torchce
from torchce.channel.coupling import dipole_impedance

SYSTEM = torchce.System(bs_array=(3, 2), ud_array=(2, 4), ud_spacing=(0.4, 0.7), subcarriers=4)


def test_the_mutual_resistance_is_the_overlap_of_two_dipoles_patterns():
    impedance = dipole_impedance(SYSTEM.ud)
    for row, column in ((0, 1), (1, 0), (3, 1)):
        x, z = 2 * math.pi * 0.4 * column, 2 * math.pi * 0.7 * row

        def ring(theta, x=x, z=z):
            return math.sin(theta) ** 3 * j0(x * math.sin(theta)) * math.cos(z * math.cos(theta))

        assert impedance[row, column].real == pytest.approx(0.75 * quad(ring, 0, math.pi)[0])


def test_neighbours_couple_about_as_half_wave_dipoles_do():
    # Side by side at half a wavelength, those have -12.5 - 29.9j ohms, and 73.1 of their own.
    assert abs(dipole_impedance(SYSTEM.bs)[0, 1] - (-12.5 - 29.9j) / 73.1) < 0.04


def test_the_coupled_channel_solves_both_arrays_circuits(rng):
    paths = torchce.sample_paths(SYSTEM, 2, generator=rng, dtype=torch.complex128)
    coupled = torchce.impair(paths, SYSTEM, mutual_coupling=0.5, phase_error_deg=9, generator=rng)

    def circuit(end):
        table, (columns, rows) = 0.5 * dipole_impedance(end), end.array
        table[0, 0] = 2  # An antenna's own resistance and its load.
        places = [(row, column) for row in range(rows) for column in range(columns)]
        entries = [table[abs(r - s), abs(c - d)] for r, c in places for s, d in places]
        return torch.stack(entries).view(len(places), -1) / 2

    errors = coupled.ud_error[:, None, :, None] * coupled.bs_error[:, None, None, :]
    undone = circuit(SYSTEM.ud) @ (coupled.frequency_response(SYSTEM) / errors) @ circuit(SYSTEM.bs)
    torch.testing.assert_close(undone, paths.frequency_response(SYSTEM))
    single = coupled[1].to(torch.complex64).frequency_response(SYSTEM)
    torch.testing.assert_close(single, coupled.frequency_response(SYSTEM)[1:].to(single))


def test_coupling_stronger_than_that_of_dipoles_is_refused():
    with pytest.raises(ValueError, match="mutual_coupling must be from 0 to 1"):
        torchce.impair(torchce.sample_paths(SYSTEM, 1), SYSTEM, mutual_coupling=2)
