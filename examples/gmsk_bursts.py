"""GSM's normal bursts through its typical urban fading: `equalizer` beside a classical MLSE.

Both get the same samples, and know only the midamble and where each burst's slot starts.
"""

import itertools

import numpy as np
import pmt
from gnuradio import blocks, gr, viterbinet
from scipy import ndimage, signal

BAUD, FINE = 270_833, 16  # The simulation takes FINE samples a symbol, and the receivers one.
SLOT, FRAME = 156, 1250  # Symbols. A phone has one slot in each frame.
MIDAMBLE = np.array([1 - 2 * int(bit) for bit in "00100101110000100010010111"])
FIRST, LENGTH = 61, 148  # Where the midamble starts in a burst, and the burst's symbols.
DATA = np.r_[3:61, 87:145]
# The six paths of the typical urban profile, at 50 km/h and 900 MHz.
DELAYS_US, POWERS_DB, DOPPLER_HZ = [0, 0.2, 0.5, 1.6, 2.3, 5], [-3, 0, -2, -6, -8, -10], 42


def link(count: int, snr_db: float, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The data symbols and the samples, with a row for each burst. The SNR is the mean Eb/N0."""
    rng, sent = np.random.default_rng(seed), np.ones((count, SLOT))
    sent[:, DATA] = rng.choice([-1, 1], (count, len(DATA)))
    sent[:, FIRST : FIRST + len(MIDAMBLE)] = MIDAMBLE

    # With GSM's differential coding, GMSK is close to BPSK that turns by pi/2 in each symbol.
    steps = (sent * np.roll(sent, 1, axis=1)).repeat(FINE, axis=1)
    sigma = FINE * np.sqrt(np.log(2)) / (2 * np.pi * 0.3)
    wave = np.exp(0.5j * np.pi * ndimage.gaussian_filter1d(steps, sigma).cumsum(axis=1) / FINE)
    wave[:, (LENGTH + 1) * FINE :] = 0

    # Each path is a sum of waves from random directions, which makes it fade as Rayleigh's does.
    seconds = (FRAME * np.arange(count)[:, None] + np.arange(SLOT)) / BAUD
    powers, faded = 10 ** (np.array(POWERS_DB) / 10), np.zeros_like(wave)
    for delay, power in zip(DELAYS_US, powers / powers.sum()):
        directions, phases = rng.uniform(0, 2 * np.pi, (2, 16, 1, 1))
        waves = np.exp(1j * (2 * np.pi * DOPPLER_HZ * np.cos(directions) * seconds + phases))
        gain = waves.sum(axis=0).repeat(FINE, axis=1) * np.sqrt(power / len(waves))
        faded += gain * np.roll(wave, round(delay * 1e-6 * BAUD * FINE), axis=1)
    faded += rng.normal(size=(*wave.shape, 2)) @ [1, 1j] * np.sqrt(FINE / 2 / 10 ** (snr_db / 10))
    return sent[:, DATA], signal.resample_poly(faded.ravel(), 1, FINE).reshape(count, SLOT)


def equalize(samples: np.ndarray) -> np.ndarray:
    """The data symbols that `equalizer` decides."""
    training = np.full(FIRST + len(MIDAMBLE), np.nan)
    training[FIRST:] = MIDAMBLE
    equalizer = viterbinet.equalizer("bpsk", 1, training, "burst", rotation=np.pi / 2)

    tag = {"key": pmt.intern("burst"), "value": pmt.PMT_T, "srcid": pmt.PMT_F}
    tags = [gr.python_to_tag({**tag, "offset": start}) for start in range(0, samples.size, SLOT)]
    top, sink = gr.top_block(), blocks.vector_sink_c()
    top.connect(blocks.vector_source_c(samples.ravel(), tags=tags), equalizer, sink)
    top.run()
    soft, starts = np.real(sink.data()), np.array([tag.offset for tag in sink.tags()])
    return np.sign(soft[starts[:, None] + DATA])


def mlse(samples: np.ndarray, length: int) -> np.ndarray:
    """The data symbols, by least squares for `length` taps on each midamble, and then Viterbi."""
    samples, bursts = samples * (-1j) ** np.arange(SLOT), np.arange(len(samples))
    terms = np.lib.stride_tricks.sliding_window_view(MIDAMBLE, length)[:, ::-1]
    windows = np.array([np.roll(samples, -delay, axis=1) for delay in range(-3, 3)])
    heard = windows[..., FIRST + length - 1 : FIRST + len(MIDAMBLE)]
    taps = heard @ np.linalg.pinv(terms).T
    best = np.linalg.norm(heard - taps @ terms.T, axis=2).argmin(axis=0)
    samples, taps = windows[best, bursts], taps[best, bursts]

    # A branch's bits are its symbols, with the newest highest. Its high bits are the next state.
    expected = taps @ np.array(list(itertools.product([-1, 1], repeat=length))).T
    states = 2 ** (length - 1)
    costs, choices = np.zeros((len(samples), states)), []
    for column in samples.T:
        pairs = (np.tile(costs, 2) + abs(column[:, None] - expected) ** 2).reshape(-1, states, 2)
        costs = pairs.min(axis=2)
        choices.append(pairs.argmin(axis=2))
    state, decided = costs.argmin(axis=1), np.empty(samples.shape)
    for time in reversed(range(SLOT)):
        decided[:, time] = np.where(2 * state < states, -1, 1)
        state = (2 * state + choices[time][bursts, state]) % states
    return decided[:, DATA]


def error_rates(count: int, snr_db: float, seed: int = 0) -> tuple[float, float]:
    """The equalizer's, and the MLSE's with whichever number of taps serves it best."""
    sent, samples = link(count, snr_db, seed)
    classical = min(np.mean(mlse(samples, length) != sent) for length in (3, 4, 5, 6))
    return np.mean(equalize(samples) != sent), classical


if __name__ == "__main__":
    print("Eb/N0  equalizer     MLSE")
    for snr_db in 8, 12, 16, 20:
        print("{:2} dB  {:9.5f}  {:7.5f}".format(snr_db, *error_rates(200, snr_db)), flush=True)
