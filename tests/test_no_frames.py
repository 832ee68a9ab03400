"""What a block says when its search brings nothing."""

import numpy as np
import pytest
from flowgraphs import run, source
from gnuradio import blocks, gr, viterbinet


@pytest.mark.parametrize(("sps", "count"), [(8, 0), (4, 1)])
def test_radio_receiver_warns_once_of_a_wrong_sps(sps, count, capfd):
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    data = blocks.vector_source_b(list(np.random.default_rng(0).bytes(600)))
    graph.connect(data, viterbinet.radio_transmitter(sps=8, source="stream"), sink)
    run(graph)
    graph = gr.top_block()
    samples = np.pad(np.complex64(sink.data()), 2000)
    graph.connect(source(samples), viterbinet.radio_receiver(sps=sps))
    run(graph)
    assert "".join(capfd.readouterr()).count("Check that sps") == count


@pytest.mark.parametrize("items", [0, 1])
def test_a_block_that_was_given_nothing_does_not_blame_its_settings(items, capfd):
    graph = gr.top_block()
    graph.connect(source(np.zeros(items, np.uint8)), viterbinet.frame_decoder())
    run(graph)
    (text,) = "".join(capfd.readouterr()).splitlines()
    assert ("check the frame format" in text) == (items > 0)
    assert ("the block before" in text) == (items == 0)
