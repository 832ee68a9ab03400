id: viterbinet_frame_encoder
label: ViterbiNet Frame Encoder
category: '[ViterbiNet]/Frames at One Sample a Symbol'
flags: [python]

parameters:
-   id: source
    label: Source
    dtype: enum
    default: pdus
    options: [pdus, stream]
    option_labels: [PDUs, Byte stream]
-   id: sample_type
    label: Output Type
    dtype: enum
    default: float
    options: [float, complex, byte]
    option_labels: [Float, Complex, Byte (symbol indices)]
    hide: part
-   id: frame_format
    label: Frame Format
    dtype: raw
    default: None
    hide: ${ 'part' if frame_format is None else 'none' }

inputs:
-   label: in
    domain: stream
    dtype: byte
    hide: ${ source != 'stream' }
-   domain: message
    id: pdus
    optional: false
    hide: ${ source != 'pdus' }

outputs:
-   label: out
    domain: stream
    dtype: ${ sample_type }

asserts:
- ${ frame_format is None or isinstance(frame_format, viterbinet.FrameFormat) }
- ${ sample_type != 'float' or not (frame_format and getattr(frame_format.constellation, 'is_complex', False)) }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.frame_encoder(
            frame_format=${frame_format},
            sample_type="${sample_type}",
            source="${source}",
        )

documentation: >-
    Use it to send our frames at one sample a symbol, into a simulated channel or a modulator of
    your own. It stands in for a packet formatter, an FEC encoder and Chunks to Symbols.


    Source: PDUs arrive on the pdus port, up to 65,536 bytes each. One that needs several frames
    is joined again by the receiver. A byte stream is cut into full frames, and the final one is
    marked as the last.


    Output Type: Float or Complex gives points. Byte gives their indices, for a modulator of your
    own.


    Frame Format: the ID of a ViterbiNet Frame Format variable, or a FrameFormat of your own, the
    same at both ends. None is the default frame: BPSK, with 214 payload bytes.

file_format: 1
