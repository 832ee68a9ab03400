"""Flowgraphs that come and go. Those that might crash or hang run in a process of their own."""

import subprocess
import sys
from pathlib import Path

import pytest
from gnuradio import blocks, gr, viterbinet


def channel_into_sink(channel=None):
    graph, sink = gr.top_block(), blocks.vector_sink_f()
    channel = channel or viterbinet.isi_channel([1, 0.4], 20)
    graph.connect(blocks.vector_source_f([1.0] * 1000), channel, sink)
    return graph, sink


@pytest.mark.parametrize("seed", [0, 1])
def test_two_threads_make_run_lock_stop_and_drop_flowgraphs(seed):
    command = [sys.executable, Path(__file__).with_name("flowgraph_stress.py"), str(seed), "80"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_dropped_flowgraph_gives_back_its_buffers():
    before = gr.buffer_ncurrently_allocated()
    graph, sink = channel_into_sink()
    graph.run()
    assert gr.buffer_ncurrently_allocated() > before
    del graph, sink
    assert gr.buffer_ncurrently_allocated() <= before


def test_a_block_that_moved_to_another_flowgraph_outlives_its_first():
    channel = viterbinet.isi_channel([1, 0.4], 20)
    first, _ = channel_into_sink(channel)
    first.run()
    first.disconnect_all()
    second, sink = channel_into_sink(channel)
    second.start()
    del first
    second.wait()
    assert len(sink.data()) == 1000 and channel.error is None
    assert channel._core.detail() is not None
    del second
    third, sink = channel_into_sink(channel)
    third.run()
    assert len(sink.data()) == 1000


COLLECTED_BY_ITS_OWN_BLOCK = """
import gc, threading
from gnuradio import blocks, gr, viterbinet

dropped, collecting = threading.Event(), threading.Event()


class Format(viterbinet.LinkFormat):
    def encode(self, *arguments, **options):
        if dropped.is_set() and not collecting.is_set():
            threading.Timer(0.2, collecting.set).start()
            gc.collect()
        return super().encode(*arguments, **options)


graph, encoder = gr.top_block(), viterbinet.frame_encoder(Format(), source="stream")
graph.connect(blocks.null_source(1), encoder, blocks.null_sink(4))
graph.itself = graph
graph.start()
del graph
dropped.set()
collecting.wait()
"""


def test_a_program_may_end_while_a_block_is_collecting_its_own_flowgraph():
    subprocess.run([sys.executable, "-c", COLLECTED_BY_ITS_OWN_BLOCK], check=True, timeout=100)


MADE_WHILE_LIBRARIES_LOAD = """
import _ctypes, importlib.util, sys, threading, threadpoolctl
from gnuradio import viterbinet

# Older versions of threadpoolctl, such as Debian 12's, search this way on Linux.
pools = threadpoolctl.ThreadpoolController
pools._load_libraries = lambda self: self._find_libraries_with_dl_iterate_phdr()
viterbinet.fsk_demodulator(48000, 9600)
library, done = importlib.util.find_spec("_lsprof").origin, threading.Event()

_ctypes.dlclose(_ctypes.dlopen(library))  # A failure in the thread would go unseen.


def load():
    while not done.is_set():
        _ctypes.dlclose(_ctypes.dlopen(library))


sys.setswitchinterval(1e-5)
threading.Thread(target=load).start()
try:
    blocks = [viterbinet.fsk_demodulator(48000, 9600) for _ in range(10)]
finally:
    done.set()
"""


def test_a_block_may_be_made_while_another_thread_loads_a_library():
    subprocess.run([sys.executable, "-c", MADE_WHILE_LIBRARIES_LOAD], check=True, timeout=100)
