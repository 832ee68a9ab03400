"""Two threads make, run, lock, stop and drop flowgraphs in a random order.

Usage: python tests/flowgraph_stress.py SEED STEPS
It ends with flowgraphs still running, as a careless program does.
"""

import faulthandler
import gc
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from gnuradio import blocks, gr, viterbinet

DATA = bytes(range(214)) * 5


class Sender(gr.hier_block2):
    """A user's hier block, which keeps no reference to ours."""

    def __init__(self, repeat):
        super().__init__("sender", gr.io_signature(0, 0, 0), gr.io_signature(1, 1, 4))
        source = blocks.vector_source_b(list(DATA), repeat)
        self.connect(source, viterbinet.frame_encoder(source="stream"), self)


class Link(gr.top_block):
    def __init__(self, rng):
        super().__init__()
        self.is_endless, self.state, self.has_run = rng.random() < 0.5, "idle", False
        self.channel = viterbinet.isi_channel([1, 0.4], 20)
        self.receiver, self.pdus = viterbinet.receiver(likelihood="linear"), blocks.message_debug()
        self.connect(Sender(self.is_endless), self.channel, self.receiver)
        self.msg_connect(self.receiver, "pdus", self.pdus, "store")
        if rng.random() < 0.3:
            self.itself = self  # Only the garbage collector frees it, in whichever thread it runs.

    def step(self, rng):
        if self.state == "idle":
            self.start()
            self.state = "running"
            if not (self.is_endless or self.has_run) and rng.random() < 0.7:
                self.wait()
                assert self.pdus.num_messages() == 5 and self.receiver.error is None
                self.state = "idle"
            self.has_run = True
        elif self.state == "locked":
            self.unlock()
            self.state = "running"
        elif self.state == "stopping":
            self.wait()
            self.state = "idle"
        elif rng.random() < 0.5:
            self.lock()
            self.state = "locked"
        else:
            self.stop()
            self.state = "stopping"


def churn(seed, steps):
    rng, links = random.Random(seed), [None] * 3
    for _ in range(steps):
        place = rng.randrange(len(links))
        if links[place] is None or rng.random() < 0.2:
            links[place] = Link(rng)  # This drops the one that was there, in any state.
        else:
            links[place].step(rng)
        time.sleep(rng.choice([0, 0, 0.005]))
        if rng.random() < 0.05:
            gc.collect()
    return links


if __name__ == "__main__":
    faulthandler.enable()
    faulthandler.dump_traceback_later(250, exit=True)
    seed, steps = map(int, sys.argv[1:])
    left_running = list(ThreadPoolExecutor(2).map(churn, [2 * seed, 2 * seed + 1], [steps] * 2))
