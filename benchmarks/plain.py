"""The paper's closed loop for one channel, in plain NumPy with SciPy's `svds`: the yardstick.

It shares no code with the package. Where there is a cheap and obvious way it takes it: the channel
stays factored, noise is drawn after combining, Algorithm 1 is the antenna selection that it amounts
to, and one eigendecomposition stands in for the simultaneous Schur sweeps.
"""

import itertools

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse.linalg import svds


def steering(directions, array):
    horizontal, vertical = (np.arange(size) for size in array)
    phase = vertical[:, None, None] * directions[:, 1] + horizontal[:, None] * directions[:, 0]
    return np.exp(1j * phase).reshape(-1, len(directions))


def q_hermitian(matrix):
    """`Q^H matrix` for the usual sparse `Q`."""
    half, odd = divmod(len(matrix), 2)
    top, bottom = matrix[:half], matrix[::-1][:half]
    middle = np.sqrt(2) * matrix[half : half + odd]
    return np.concatenate([top + bottom, middle, -1j * (top - bottom)]) / np.sqrt(2)


def q_times(matrix):
    half, odd = divmod(len(matrix), 2)
    top = matrix[:half] + 1j * matrix[half + odd :]
    middle = np.sqrt(2) * matrix[half : half + odd]
    return np.concatenate([top, middle, top[::-1].conj()]) / np.sqrt(2)


def esprit(y, smoothing, count, rng):
    window = [size - shifts + 1 for size, shifts in zip(y.shape, smoothing, strict=False)]
    smoothed = sliding_window_view(y, window, axis=range(len(window)))
    turned = q_hermitian(smoothed.reshape(-1, np.prod(window)).T)
    subspace = svds(np.hstack([turned.real, turned.imag]), count, random_state=rng)[0]
    grid, phis = q_times(subspace).reshape(*window, count), []
    for axis, size in enumerate(window):
        shifted = q_hermitian(grid.take(range(1, size), axis).reshape(-1, count))
        sides = np.hstack([shifted.real, shifted.imag])
        null = np.linalg.eigh(sides.T @ sides)[1][:, :count]
        phis.append(-null[:count] @ np.linalg.inv(null[count:]))
    vectors = np.linalg.eig(sum(1j**axis * phi for axis, phi in enumerate(phis)))[1]
    tangents = [np.diag(np.linalg.solve(vectors, phi @ vectors)).real for phi in phis]
    return 2 * np.arctan(np.transpose(tangents))


def multi_beam(responses, chains):
    antennas, count = responses.shape
    repeats, shared = divmod(chains, count)
    runs = np.array_split(np.arange(shared * antennas), count)
    rest = np.concatenate([responses[run % antennas, path] for path, run in enumerate(runs)])
    return -np.angle(np.hstack([np.tile(responses, repeats), rest.reshape(shared, antennas).T]))


def closed_loop(system, gain, delay, ud, bs, snr_db, rng):
    """The estimated `(gain, delay, ud, bs)` of one channel whose number of paths is known."""
    count, tones = len(gain), np.arange(system.subcarriers)[:, None]
    taps = gain * np.exp(1j * system.phase_slope * tones * delay)

    def block(phases, streams, symbols):
        step = 2 * np.pi / 2**system.phase_bits
        matrix = np.exp(1j * step * np.round(phases / step))
        for columns in (streams, symbols):
            matrix = matrix @ np.exp(2j * np.pi * rng.random((matrix.shape[1], columns)))
        return matrix * np.sqrt(system.tx_power * symbols) / np.linalg.norm(matrix)

    def listen(end, directions, sent):
        y = steering(directions, end.sub_array) @ (taps[:, :, None] * sent)
        noise = rng.standard_normal((*y.shape, 2)).view(complex)[..., 0]
        y += np.sqrt(10 ** (-snr_db / 10) / 2) * noise
        return y.reshape(system.subcarriers, *end.sub_array[::-1], -1)

    phases = 2 * np.pi * rng.random((system.bs.antennas, system.bs_rf_chains))
    down = block(phases, system.ud.streams, system.downlink_symbols)
    y = listen(system.ud, ud, steering(bs, system.bs_array).conj().T @ down)
    y = np.moveaxis(y, 0, -1).reshape(*y.shape[1:3], -1)
    nu, mu = esprit(y, system.downlink_smoothing[::-1], count, rng).T / np.pi

    elevation = np.arcsin(nu)
    angles = np.stack([np.arcsin(np.clip(mu / np.cos(elevation), -1, 1)), elevation])
    cell = np.pi / 2**system.feedback_bits
    azimuth, elevation = (np.floor(angles / cell) + 0.5) * cell
    fed_back = np.pi * np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], 1)

    beams = steering(fed_back, system.ud_array)
    up = block(multi_beam(beams, system.ud_rf_chains), system.bs.streams, system.uplink_symbols)
    y = listen(system.bs, -bs, steering(ud, system.ud_array).T @ up)
    found = esprit(y, (system.subcarrier_shifts, *system.uplink_smoothing[::-1]), count, rng)

    heard = np.exp(1j * tones * found[:, 0])[:, None] * steering(
        found[:, :0:-1], system.bs_sub_array
    )
    heard, sent = heard.reshape(-1, count), up.T @ beams
    match = heard.conj().T @ y.reshape(len(heard), -1) @ sent.conj()
    grams, fits = (heard.conj().T @ heard, sent.conj().T @ sent), []
    for order in map(list, itertools.permutations(range(count))):
        right = match[range(count), order]
        gains = np.linalg.solve(grams[0] * grams[1][np.ix_(order, order)], right)
        fits.append((np.vdot(right, gains).real, order, gains))
    _, order, gains = max(fits)
    return gains, found[:, 0] / system.phase_slope, fed_back[order], -found[:, :0:-1]
