id: viterbinet_frame_decoder
label: ViterbiNet Frame Decoder
category: '[ViterbiNet]/Frames at One Sample a Symbol'
flags: [python]

parameters:
-   id: frame_format
    label: Frame Format
    dtype: raw
    default: None
    hide: ${ 'part' if frame_format is None else 'none' }

inputs:
-   label: symbols
    domain: stream
    dtype: byte

outputs:
-   domain: message
    id: pdus
    optional: true
-   domain: message
    id: frames
    optional: true

asserts:
- ${ frame_format is None or isinstance(frame_format, viterbinet.FrameFormat) }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.frame_decoder(
            frame_format=${frame_format},
        )

documentation: >-
    Use it to correct and check our frames in a stream of detected symbols. It stands in for
    Correlate Access Code, an FEC decoder and CRC Check.


    symbols: from a ViterbiNet Trellis Detector. Any other detector will do, but then nothing
    leaves on frames.


    pdus: each payload as a PDU, with sequence, last and corrected_bytes in its metadata.


    frames: the outcome of each frame. Connect it to a ViterbiNet Meta Trainer to close the
    learning loop.


    Frame Format: the ID of a ViterbiNet Frame Format variable, the same at both ends. None is the
    default frame: BPSK, with 214 payload bytes.

file_format: 1
