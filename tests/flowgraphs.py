"""Running blocks in real flowgraphs."""

import threading

import numpy as np
import pmt
from gnuradio import blocks, gr, viterbinet

_KINDS = {"float32": "f", "complex64": "c", "uint8": "b"}


def source(values, tags=()):
    values = np.asarray(values)
    make = getattr(blocks, f"vector_source_{_KINDS[values.dtype.name]}")
    return make(values.ravel().tolist(), False, values.shape[1] if values.ndim == 2 else 1, tags)


def tag(offset, key, value):
    return gr.python_to_tag({"offset": offset, "key": pmt.intern(key), "value": value})


def run(graph, chunk=None):
    """Run to the end, and fail rather than hang."""
    graph.start(*[chunk] if chunk else [])
    waiter = threading.Thread(target=graph.wait, daemon=True)
    waiter.start()
    waiter.join(150)
    if waiter.is_alive():
        graph.stop()
        raise AssertionError("the flowgraph hangs")


def stream(values, *chain, output="uint8", width=1, chunk=None, tags=()):
    """What comes out of a chain of blocks."""
    graph, sink = gr.top_block(), getattr(blocks, f"vector_sink_{_KINDS[output]}")(width)
    graph.connect(source(values, tags), *chain, sink)
    run(graph, chunk)
    result = np.array(sink.data(), output)
    return result.reshape(-1, width) if width > 1 else result


def viterbi(trellis, costs, delay=0):
    """`trellis_detector`'s decisions on costs of shape (N, branches)."""
    block = viterbinet.trellis_detector(trellis.constellation, trellis.memory)
    tags = [tag(0, "viterbinet_delay", pmt.from_long(delay))]
    return stream(np.float32(costs), block, tags=tags)


class Inbox:
    """The messages of one port."""

    def __init__(self, graph, block, port):
        self._store = blocks.message_debug()
        graph.msg_connect(block, port, self._store, "store")

    def messages(self):
        count = self._store.num_messages()
        return [pmt.to_python(self._store.get_message(index)) for index in range(count)]

    def payloads(self):
        return [bytes(data) for _, data in self.messages()]


def receive(samples, block=None, chunk=None, tags=(), **options):
    """The payloads and status messages of a `receiver`."""
    graph, block = gr.top_block(), block or viterbinet.receiver(**options)
    graph.connect(source(samples, tags), block)
    pdus, status = Inbox(graph, block, "pdus"), Inbox(graph, block, "status")
    run(graph, chunk)
    assert block.error is None
    return pdus.payloads(), status.messages()


def receive_in_loop(samples, *between, trainer=None, frame_format=None, chunk=None, **options):
    """The same from the separate blocks, and the blocks' errors."""
    graph, trainer = gr.top_block(), trainer or viterbinet.meta_trainer()
    frame_format = frame_format or viterbinet.LinkFormat()
    costs = viterbinet.likelihood(frame_format=frame_format, **options)
    trellis = viterbinet.trellis_detector(frame_format.constellation, options.get("memory", 4))
    decoder = viterbinet.frame_decoder(frame_format)
    graph.connect(source(samples), costs, *between, trellis, decoder)
    graph.msg_connect(decoder, "frames", trainer, "frames")
    graph.msg_connect(trainer, "model", costs, "model")
    pdus, status = Inbox(graph, decoder, "pdus"), Inbox(graph, trainer, "status")
    run(graph, chunk)
    errors = [block.error for block in (costs, trellis, decoder, trainer) if block.error]
    return pdus.payloads(), status.messages(), errors
