"""The paper's frame: one Reed-Solomon codeword and nothing else."""

from ..base.arrays import Array
from ..base.constellation import ConstellationLike
from .coded import CodedFormat
from .format import Frame


class BareFormat(CodedFormat):
    """The paper's frame: 2,040 binary symbols by default, with no preamble, scrambler or CRC.

    Frames must follow each other from the first sample, and the receiver needs a trained model.
    Short payloads are filled with zeros.
    """

    def __init__(
        self,
        constellation: ConstellationLike = "bpsk",
        codeword_bytes: int = 255,
        data_bytes: int = 223,
    ) -> None:
        super().__init__(constellation, codeword_bytes, data_bytes, overhead=0)
        # With no CRC, 24 parity bytes are kept for checking: a false frame is then below 1e-8.
        self._max_erasures = self._code.parity_bytes - 24

    def encode(self, payload: bytes) -> Array:
        return self._symbols_of(self._code.encode(self._fill(payload)))

    def _frame_of(self, codeword: bytes, corrected_bytes: int) -> Frame | None:
        # A run of one byte is a codeword, and is also what silence is detected as.
        if len(set(codeword)) == 1:
            return None
        return Frame(codeword[: self.data_bytes], self._symbols_of(codeword), corrected_bytes)

    def uncorrected_payload(self, symbols: Array) -> bytes:
        """The data bytes as detected: the best that a failed frame offers."""
        return self._word_of(symbols)[: self.data_bytes]
