"""The demo's classical receivers: gr-trellis, with taps that it is told or that it estimates."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gnuradio import blocks, gr, trellis

from ..base.arrays import Array
from ..framing.link import LinkFormat
from ..likelihoods import robust
from ..trellis.structure import Trellis

FORMAT = LinkFormat()

_TRELLIS = Trellis.of("bpsk", 4)
_DESIGN = np.column_stack([np.ones(_TRELLIS.branches), _TRELLIS.branch_points])
_REFITS = 2  # Of the taps, to a failed frame's decisions. More hardly ever saves one.

# From a frame's samples, the branches' means and the median error: costs of shape (N, branches).
Metric = Callable[[Array, Array, float], Array]


def told(samples: Array, taps: Array) -> tuple[Array, bool]:
    """One frame's decisions, and whether they deliver it."""
    costs = (samples[:, None] - _TRELLIS.branch_points @ taps) ** 2
    machine = trellis.fsm(_TRELLIS.order, _TRELLIS.memory)
    viterbi = trellis.viterbi_b(machine, len(samples), -1, -1)
    decisions = _through(viterbi, [costs], blocks.vector_sink_b()).astype(np.uint8)
    return decisions, FORMAT.decode(decisions) is not None


def least_squares(samples: Array) -> tuple[Array, bool]:
    """The same with taps from the frame's preamble."""
    points = _TRELLIS.branch_points[_TRELLIS.windows(FORMAT.preamble)]
    known = samples[_TRELLIS.memory - 1 : len(FORMAT.preamble)]
    return told(samples, np.linalg.lstsq(points, known, rcond=None)[0])


def robust_receiver(samples: Array, metric: Metric) -> tuple[Array, bool]:
    """For impulses: taps by an M-estimator, BCJR, and the same soft retries that ours has."""
    labels, machine = FORMAT.preamble, trellis.fsm(_TRELLIS.order, _TRELLIS.memory)
    for _ in range(1 + _REFITS):
        branches, known = _TRELLIS.windows(labels), samples[_TRELLIS.memory - 1 : len(labels)]
        means = _DESIGN @ robust.regress(_DESIGN[branches], known, rounds=8)[0]
        costs = metric(samples, means, float(np.median(abs(known - means[branches]))))
        bcjr = trellis.siso_f(
            machine, len(samples), -1, -1, True, False, trellis.TRELLIS_SUM_PRODUCT
        )
        found = _through(bcjr, [np.zeros(2 * len(samples)), costs], blocks.vector_sink_f())
        llrs = found[::2] - found[1::2]
        decisions, errors = (llrs > 0).astype(np.uint8), 1 / (1 + np.exp(abs(llrs).clip(0, 50)))
        if FORMAT.decode(decisions, errors) or FORMAT.guess(decisions, errors, 1 - decisions):
            return decisions, True
        labels = np.concatenate([FORMAT.preamble, decisions[len(FORMAT.preamble) :]])
    return decisions, False


def clipped(samples: Array, means: Array, scale: float) -> Array:
    """Gaussian costs behind a limiter at the signal's own peaks. Other levels do about as well."""
    return (samples.clip(means.min(), means.max())[:, None] - means) ** 2 / (8 * scale**2)


def cauchy(samples: Array, means: Array, scale: float) -> Array:
    """The usual metric for impulsive noise, at the width that does best on the demo's."""
    return np.log1p(((samples[:, None] - means) / (0.25 * scale)) ** 2)


def _through(block: Any, inputs: list[Array], sink: Any) -> Array:
    graph = gr.top_block()
    for port, values in enumerate(inputs):
        graph.connect(blocks.vector_source_f(values.ravel().tolist()), (block, port))
    graph.connect(block, sink)
    graph.run()
    return np.array(sink.data())
