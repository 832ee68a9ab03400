"""A start with no training sequence: a blind linear equalizer's decisions stand in for one.

The equalizer is Shalvi and Weinstein's super-exponential one (IEEE Trans. Information Theory 39(2),
1993), and the carrier comes from the power of its output that removes the modulation.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...base.arrays import Array
from ...dsp.buffer import SampleBuffer
from .alphabet import Alphabet
from .kernels.estimation import best_match
from .training import MAX_FITTED, Fit, Training

WINDOW = 1024  # Symbols that one attempt looks at. Fewer would not open the eye of 16-QAM.
_MIN_SYMBOLS = 96
_CHUNK = 16  # Symbols over which the power is measured, to find where a burst is.
_SIDE = 7  # The equalizer's taps on each side of its centre, in symbols.
_ROUNDS, _DECISION_ROUNDS = 8, 3
_MAX_OFFSET = 0.01  # Cycles a symbol.
_SIGMAS = 2.5  # By which the kurtosis must be under that of noise, for an attempt to be worth it.

Anchor = tuple[int, float, Array]  # A row where the lock still held, its phase, and the taps then.


def find_signal(
    buffer: SampleBuffer, phases: int, first: int, last: int
) -> tuple[int, Array | None]:
    """The row where the first loud stretch starts, and its samples unless they look like noise."""
    chunks = (last - first) // _CHUNK
    if chunks * _CHUNK < _MIN_SYMBOLS:
        return first, None
    samples = buffer.copy_of(first * phases, chunks * _CHUNK * phases, 0).astype(complex)
    samples[~np.isfinite(samples)] = 0
    powers = abs(samples) ** 2
    levels = np.sort(powers.reshape(chunks, -1))[:, _CHUNK * phases * 3 // 4]
    typical = np.sort(levels)[-_MIN_SYMBOLS // _CHUNK // 2]
    is_loud = levels > typical / 6
    start = int(is_loud.argmax())
    stop = start + int(np.append(is_loud[start:], False).argmin())
    if (stop - start) * _CHUNK < _MIN_SYMBOLS:
        return first + start * _CHUNK, None
    kept = slice(start * _CHUNK * phases, stop * _CHUNK * phases)
    samples = np.where(powers[kept] < 6 * typical, samples[kept], 0) / np.sqrt(typical)
    inside = abs(samples[_CHUNK * phases : -_CHUNK * phases]) ** 2
    noise_kurtosis = 2 + abs(np.mean(samples**2)) ** 2 / (inside.mean() ** 2 + 1e-30)
    kurtosis = np.mean(inside**2) / (inside.mean() ** 2 + 1e-30)
    is_signal = 0 < kurtosis < noise_kurtosis - _SIGMAS * 2 / np.sqrt(len(inside))
    return first + start * _CHUNK, samples if is_signal else None


def fit_blindly(
    buffer: SampleBuffer,
    phases: int,
    row: int,
    samples: Array,
    alphabet: Alphabet,
    anchor: Anchor | None,
) -> Fit | None:
    """The channel of the `samples` that start at `row`.

    Of the rotations that the constellation allows, it has the one that goes on from the
    `anchor`, if that is near and alike. Or else it has the one that turns the input least.
    """
    padded = np.pad(samples, _SIDE * phases)
    windows = sliding_window_view(padded, (2 * _SIDE + 1) * phases)[::phases]
    gram = windows.conj().T @ windows
    solver = np.linalg.solve(gram + 1e-3 * gram[0, 0] * np.eye(len(gram)), windows.conj().T)
    centres = windows[:, _SIDE * phases : (_SIDE + 1) * phases].T
    outputs = [_unit(one) for one in centres]
    output = min(outputs, key=lambda one: np.mean(abs(one) ** 4))
    for _ in range(_ROUNDS):
        cumulants = output * (abs(output) ** 2 - 2) - np.mean(output**2) * output.conj()
        output = _unit(windows @ (solver @ cumulants))
    trials = [_decide(one, windows, solver, alphabet) for one in (*outputs, output)]
    _, frequency, decisions = min(trials, key=lambda trial: trial[0])
    skip = _CHUNK if len(decisions) > 2 * _MIN_SYMBOLS else 0  # A burst may start within a chunk.
    training = Training(decisions[skip : skip + MAX_FITTED], phases)
    fit = training.fit(buffer, row + skip, frequency, is_tagged=True)
    if fit is None:
        return None
    main = fit.taps[0, fit.arrival - fit.row] * np.exp(1j * fit.frequency * (row - fit.middle))
    if anchor and fit.middle - anchor[0] < WINDOW:
        _, gain, similarity, _ = best_match(anchor[2], fit.taps, fit.gram)
        phase = anchor[1] + fit.frequency * (fit.middle - anchor[0])
        main = gain * np.exp(-1j * phase) if similarity > 0.5 else main
    step = 2 * np.pi / alphabet.symmetry
    taps = fit.taps * np.exp(-1j * step * round(np.angle(main) / step))
    return fit._replace(taps=taps).earlier(skip)


def _unit(values: Array) -> Array:
    return values / np.sqrt(np.mean(abs(values) ** 2) + 1e-30)


def _decide(
    output: Array, windows: Array, solver: Array, alphabet: Alphabet
) -> tuple[float, float, Array]:
    """The error's power, the frequency and the points, after some decision-directed rounds."""
    power, size = alphabet.symmetry, 16 * WINDOW
    spectrum = np.fft.fft(output**power, size) / np.mean(alphabet.points**power)
    frequencies = np.fft.fftfreq(size) / power
    peak = np.argmax(abs(spectrum) * (abs(frequencies) < _MAX_OFFSET))
    frequency = 2 * np.pi * frequencies[peak]
    carrier = np.exp(1j * (frequency * np.arange(len(output)) + np.angle(spectrum[peak]) / power))
    for _ in range(_DECISION_ROUNDS):
        decisions = alphabet.points[alphabet.nearest(output / carrier)]
        output = _unit(windows @ (solver @ (decisions * carrier)))
    return float(np.mean(abs(output / carrier - decisions) ** 2)), float(frequency), decisions
