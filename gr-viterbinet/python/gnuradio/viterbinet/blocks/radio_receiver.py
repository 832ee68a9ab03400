"""The block that turns a radio's IQ into payloads."""

import numpy as np

from ..adaptive.model import ModelLike
from ..framing.format import FrameFormat
from ..frontends.iq.front_end import IqFrontEnd
from ..frontends.iq.waveform import Waveform
from ..likelihoods.kinds import LikelihoodChoice
from ..receiving.loop import Receiver
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from .no_frames import FOR_IQ, NoFrames
from .receiver_block import ReceiverBlock


class radio_receiver(ReceiverBlock):
    """IQ in; payloads out on `pdus`, and a `status` for each frame.

    It finds the gain, DC offset, carrier, symbol clock and echoes from each frame itself.

    Args:
        frame_format: The transmitter's: any with a preamble. None is `LinkFormat()`.
        sps: Samples a symbol: the sample rate over the symbol rate, any number from 2 to 10,000.
        rolloff: The transmitter's.
        model: A `Model` or a model file from an earlier `radio_receiver`. None is needed.
        memory: Symbols that touch one sample in the trellis, up to 8. None chooses for each frame.
        likelihood: "auto", "linear", "density", "classifier", "paper" or a `Likelihood` class.
            With any but "linear", the sender's amplifier is learned too, for 8PSK and 16-QAM.
        feedback: "lockstep" learns from each frame before the next, so a replay is exact. "live"
            learns in a thread, so that a long fit cannot make a radio overflow.
        carrier_offset: Over the symbol rate: of several signals, takes the nearest to it. None
            finds the signal anywhere in the band.
    """

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        sps: float = 4,
        *,
        rolloff: float = 0.35,
        model: ModelLike | None = None,
        memory: int | None = None,
        likelihood: LikelihoodChoice = "auto",
        feedback: str = "lockstep",
        carrier_offset: float | None = None,
    ) -> None:
        waveform = Waveform(frame_format, sps, rolloff)
        settings = Settings(waveform.format, "complex", model, memory)
        self._carrier_offset = carrier_offset

        def new_loop(trainer: Trainer) -> Receiver:
            learns = likelihood != "linear"
            self._front_end = IqFrontEnd(waveform, settings.memory, self._carrier_offset, learns)
            self._watchdog = NoFrames(waveform.format, FOR_IQ, self._warn, waveform.sps)
            return Receiver(settings, trainer, feedback, front_end=self._front_end)

        super().__init__(
            "radio_receiver",
            np.complex64,
            lambda: Trainer(settings.model, likelihood),
            new_loop,
        )

    def set_carrier_offset(self, carrier_offset: float | None) -> None:
        """Choose another signal, while the flowgraph runs or before."""
        self._front_end.set_carrier_offset(carrier_offset)
        self._carrier_offset = carrier_offset
