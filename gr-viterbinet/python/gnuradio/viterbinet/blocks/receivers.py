"""The blocks that hold a whole receive loop: at one sample a symbol, on IQ, and on 2-FSK."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..adaptive.model import Model, ModelLike
from ..base.arrays import SAMPLE_TYPES, Array
from ..base.errors import one_of
from ..framing.format import FrameFormat
from ..framing.vetting import SCRAMBLER, SIZE
from ..frontends.fm.front_end import FmFrontEnd
from ..frontends.iq.front_end import IqFrontEnd
from ..frontends.iq.waveform import Waveform
from ..likelihoods.kinds import LikelihoodChoice
from ..receiving.loop import Receiver, Report
from ..receiving.settings import Settings
from ..receiving.trainer import Trainer
from .blas import Blas
from .messages import Delivery, to_dict, to_pdu
from .meta_trainer import StatusPort, TrainerControls
from .no_frames import FOR_IQ, FOR_SAMPLES, NoFrames
from .rx_time import RxClock
from .soft_symbols import FSK_BUFFER_BYTES
from .stream import BUFFER_BYTES, Outputs, StreamBlock

_WARNINGS = {
    SCRAMBLER: "frames are withheld: their bytes suggest the other setting of the scrambler",
    SIZE: "frames are withheld: the frame size may be one byte out",
}


class ReceiverBlock(StreamBlock):
    """Samples in; `pdus` and `status` out. Each run gets a new trainer and a new loop.

    `samp_rate`, where the block is told it, takes the place of the `rx_rate` tags. A subclass whose
    `_begin` or `new_loop` sets `_watchdog` warns when no frame comes.
    """

    _watchdog: NoFrames | None = None

    def __init__(
        self,
        name: str,
        input_type: type,
        new_trainer: Callable[[], Trainer],
        new_loop: Callable[[Trainer], Receiver],
        samp_rate: float | None = None,
        buffer_bytes: int = BUFFER_BYTES,
    ) -> None:
        self._new_trainer, self._new_loop, self._blas = new_trainer, new_loop, Blas()
        self._clock_rate = samp_rate
        self._begin()
        ports = ["pdus", "status"]
        super().__init__(name, input_type, message_outputs=ports, buffer_bytes=buffer_bytes)

    @property
    def model(self) -> Model | None:
        """The latest model, to save or to start another receiver from."""
        return self._trainer.stored_model

    def _begin(self) -> None:
        self._trainer = self._new_trainer()
        self._loop = self._new_loop(self._trainer)
        self._delivery, self._status = Delivery(), StatusPort()
        self._clock = RxClock(self._clock_rate)

    def _process(self, items: Array) -> Outputs:
        self._clock.note(self._input_tags)
        self._report(self._loop.push(items))
        if self._watchdog:
            self._watchdog.check(self._offset + len(items))
        return ()

    def _idle(self) -> Outputs:
        return self._report(self._loop.idle())

    def _finish(self) -> Outputs:
        self._report(self._loop.flush())
        if self._watchdog:
            self._watchdog.check(self._offset, has_ended=True)
        return ()

    def _metadata(self, report: Report) -> dict[str, Any]:
        """Called once for each frame: what to add to both its PDU and its status."""
        return self._clock.metadata(report.outcome.attempt.capture.offset)

    def _report(self, reports: Iterable[Report]) -> Outputs:
        wants_status = self._loop.reports_status = bool(self._core.listeners("status"))
        with self._blas.single_threaded():
            for report in reports:
                if self._watchdog:
                    self._watchdog.note_frame(report.outcome.frame is not None)
                metadata = self._metadata(report)
                if (pdu := self._delivery.pdu_of(report.outcome.frame, metadata)) is not None:
                    self._publish("pdus", pdu)
                if wants_status:
                    self._status.publish(self._core, report.status | metadata, report.outcome)
        return ()


class receiver(ReceiverBlock, TrainerControls):
    """Samples in, one a symbol; payloads out on `pdus`, and a `status` for each frame.

    It finds the frames, learns the channel from them and follows it, with nothing to set.

    Args:
        frame_format: None is `LinkFormat()`.
        sample_type: "float" or "complex". None follows the model, or else the constellation.
        model: A `Model` or a model file to start from. Frames with a preamble need none.
        memory: Symbols that touch one sample. None estimates it.
        likelihood: "auto", "linear", "density", "classifier", "paper" or a `Likelihood` class.
        feedback: "lockstep" learns from each frame before the next, so a replay is exact. "live"
            learns in a thread, and skips frames while it is busy.
        tracking: "soft" also learns from failed frames and retries them. "paper" is Algorithm 2.
            "off" trains once.
        threshold: A frame updates the model only if its estimated SER is below this. None is 0.02
            for the paper's tracking, and 0.08 for soft tracking.
        learning_rate: The classifier's, for retraining.
    """

    def __init__(
        self,
        frame_format: FrameFormat | None = None,
        *,
        sample_type: str | None = None,
        model: ModelLike | None = None,
        memory: int | None = None,
        likelihood: LikelihoodChoice = "auto",
        feedback: str = "lockstep",
        tracking: str = "soft",
        threshold: float | None = None,
        learning_rate: float = 0.002,
    ) -> None:
        settings = Settings(frame_format, sample_type, model, memory, tracking)
        self._format = settings.format
        self._threshold = threshold
        self._learning_rate = learning_rate
        super().__init__(
            "receiver",
            SAMPLE_TYPES[settings.sample_type],
            lambda: self._trainer_for(settings.model, likelihood),
            lambda trainer: Receiver(settings, trainer, feedback),
        )

    def _begin(self) -> None:
        super()._begin()
        self._watchdog = NoFrames(self._format, FOR_SAMPLES, self._warn)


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


class fsk_decoder(ReceiverBlock):
    """FM audio or IQ in, frames out. It finds the clock, the channel and the polarity itself.

    Each frame leaves on `pdus`, with `offset` (its first sample) and `corrected_bytes`. Its status
    leaves on `status`, with `baud` (as measured) too. When the stream ends, failed frames are tried
    again with the model that later ones have trained.

    Args:
        frame_format: `Ax100Format()`, `CcsdsFormat(...)`, `Ax25Format()` or one of your own.
        samp_rate: Samples a second.
        baud: Symbols a second.
        sample_type: "float" for an FM receiver's audio, "complex" for IQ.
        offset: In IQ that holds several signals, about where this one is: Hz from the centre.
    """

    def __init__(
        self,
        frame_format: FrameFormat,
        samp_rate: float,
        baud: float,
        sample_type: str = "float",
        offset: float | None = None,
    ) -> None:
        def new_loop(trainer: Trainer) -> Receiver:
            front_end = FmFrontEnd(frame_format, samp_rate, baud, sample_type, offset)
            self._format, self._frames = front_end.format, 0
            return Receiver(Settings(front_end.format), trainer, front_end=front_end)

        self._baud, item = baud, SAMPLE_TYPES[one_of("sample_type", sample_type, SAMPLE_TYPES)]
        super().__init__(
            "fsk_decoder",
            item,
            Trainer,
            new_loop,
            samp_rate,
            buffer_bytes=FSK_BUFFER_BYTES[sample_type],
        )

    def _report(self, reports: Iterable[Report]) -> Outputs:
        """Most places that fail held no frame at all, so only verified frames have a status."""
        with self._blas.single_threaded():
            for report in reports:
                if frame := report.outcome.frame:
                    self._announce(frame.payload, report.status, self._metadata(report))
                else:
                    for reason in filter(self._format.count, _WARNINGS):
                        self._warn(_WARNINGS[reason], once=reason)
        return ()

    def _announce(self, payload: bytes, status: dict[str, Any], metadata: dict[str, Any]) -> None:
        metadata |= {key: int(status[key]) for key in ("offset", "corrected_bytes")}
        own = {"frame": self._frames, "baud": self._baud * (1 + status["clock_offset_ppm"] / 1e6)}
        self._frames += 1
        self._publish("pdus", to_pdu(payload, metadata))
        self._publish("status", to_dict(status | metadata | own))
