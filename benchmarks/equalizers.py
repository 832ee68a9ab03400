"""gr-digital's adaptive equalizers as baselines, each with the best of many settings."""

from itertools import product

import numpy as np
import pmt
from gnuradio import blocks, digital, gr
from gnuradio.viterbinet.base.arrays import Array
from gnuradio.viterbinet.likelihoods.robust import fence

_TRAINING_SYMBOLS = 12_000  # The pilots are repeated up to this, so that slow steps converge.
_TUNING_SYMBOLS = 10_000
_SHAPES = {False: [(5, 1), (9, 3), (15, 5)], True: [(2, 1), (4, 3), (8, 6)]}  # Taps and delay.
_STEPS = (0.001, 0.004, 0.016)


def best_ser(
    feedback: bool, points: Array, pilots: tuple[Array, Array], test: tuple[Array, Array]
) -> float:
    """The SER on `test`, with the settings that do best on its own first symbols."""
    tuning = (test[0][:_TUNING_SYMBOLS], test[1][:_TUNING_SYMBOLS])
    settings = product(_SHAPES[feedback], _STEPS, (False, True))
    best = min(settings, key=lambda setting: _ser(feedback, points, pilots, tuning, *setting))
    return _ser(feedback, points, pilots, test, *best)


def _ser(
    feedback: bool,
    points: Array,
    pilots: tuple[Array, Array],
    test: tuple[Array, Array],
    shape: tuple[int, int],
    step: float,
    keeps_adapting: bool,
) -> float:
    points = ((points - points.mean()) / points.std()).astype(complex)
    repeats = -(-_TRAINING_SYMBOLS // len(pilots[0]))
    training = np.tile(points[pilots[1]], repeats)
    # They need no offset, a known level and no wild outliers: see to all three for them.
    samples = fence(np.concatenate([np.tile(pilots[0], repeats), test[0]]))
    samples = (samples - samples.mean()) / samples.std()
    (taps, delay), start = shape, pmt.intern("pilots")
    constellation = digital.constellation_calcdist(points.tolist(), [], 1, 1).base()
    algorithm = digital.adaptive_algorithm_lms(constellation, step).base()
    common = (1, algorithm, keeps_adapting, training.tolist(), "pilots")
    if feedback:
        equalizer = digital.decision_feedback_equalizer(taps, 3, *common)
    else:
        equalizer = digital.linear_equalizer(taps, *common)
    tag = gr.python_to_tag({"offset": delay, "key": start, "value": pmt.PMT_T})
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    graph.connect(blocks.vector_source_c(samples.tolist(), False, 1, [tag]), equalizer, sink)
    graph.run()
    output = np.array(sink.data())[len(training) + delay :]
    decisions = abs(output[:, None] - points).argmin(axis=1)
    return float(np.mean(decisions != test[1][: len(decisions)]))
