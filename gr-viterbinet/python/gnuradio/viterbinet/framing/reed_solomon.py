"""Reed-Solomon codes over bytes, through GNU Radio's compiled codec or else reedsolo."""

import ctypes
import ctypes.util
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import reedsolo

from ..base.arrays import Array
from ..base.errors import require

_LENGTH = 255
_PLACES = ctypes.c_int * _LENGTH


@dataclass(frozen=True)
class ReedSolomon:
    """A systematic code, shortened to whatever length it is given. The defaults are reedsolo's.

    The generator's roots are `alpha ** (root_step * (first_root + i))` in the field of
    `field_polynomial`.
    """

    parity_bytes: int = 32
    field_polynomial: int = 0x11D
    first_root: int = 0
    root_step: int = 1

    def encode(self, data: bytes) -> bytes:
        """The data, then its parity."""
        room = _LENGTH - self.parity_bytes
        require(len(data) <= room, f"a codeword holds {room} bytes, not {len(data)}")
        library = _compiled_library()
        if library is None:
            return bytes(_portable_codec(self).encode(data))
        parity = ctypes.create_string_buffer(self.parity_bytes)
        library.encode_rs_char(_compiled_codec(self), data.rjust(room, b"\0"), parity)
        return data + parity.raw

    def decode(self, word: bytes, erasures: Sequence[int] = ()) -> bytes | None:
        """The nearest codeword, parity included, or None. `erasures` are distinct byte places."""
        require(self.parity_bytes < len(word) <= _LENGTH, f"no codeword has {len(word)} bytes")
        if len(erasures) > self.parity_bytes:
            return None
        library = _compiled_library()
        if library is None:
            try:
                return bytes(_portable_codec(self).decode(word, erase_pos=list(erasures))[1])
            except reedsolo.ReedSolomonError:
                return None
        padding = _LENGTH - len(word)
        buffer = ctypes.create_string_buffer(bytes(padding) + word, _LENGTH)
        places = _PLACES(*[place + padding for place in erasures])
        if library.decode_rs_char(_compiled_codec(self), buffer, places, len(erasures)) < 0:
            return None
        # A correction in the padding means that the shortened code has no such word.
        return None if any(buffer.raw[:padding]) else buffer.raw[padding:]

    def candidates(
        self, word: bytes, byte_errors: Array | None, max_erasures: int
    ) -> Iterator[bytes]:
        """Codewords found with 0, 2, 4 ... of the least reliable bytes erased (Forney's GMD).

        Each erasure makes a wrong codeword likelier: verify them, or keep `max_erasures` small.
        """
        ranked = [] if byte_errors is None else np.argsort(-byte_errors, kind="stable").tolist()
        for count in range(0, min(max_erasures, len(ranked)) + 1, 2):
            codeword = self.decode(word, ranked[:count])
            if codeword is not None:
                yield codeword


@cache
def _compiled_library() -> Any:
    name = ctypes.util.find_library("gnuradio-fec")
    try:
        library = ctypes.CDLL(name or "libgnuradio-fec.so")
        library.init_rs_char.restype = ctypes.c_void_p
        library.encode_rs_char.restype = None
    except (OSError, AttributeError):
        return None
    return library


@cache
def _compiled_codec(code: ReedSolomon) -> ctypes.c_void_p:
    codec = _compiled_library().init_rs_char(
        8, code.field_polynomial, code.first_root, code.root_step, code.parity_bytes
    )
    require(codec, f"{code} is no Reed-Solomon code")
    return ctypes.c_void_p(codec)


@cache
def _portable_codec(code: ReedSolomon) -> Any:
    generator = 1
    for _ in range(code.root_step):
        generator = reedsolo.gf_mult_noLUT(generator, 2, code.field_polynomial)
    return reedsolo.RSCodec(
        code.parity_bytes, fcr=code.first_root, prim=code.field_polynomial, generator=generator
    )
