id: viterbinet_radio_transmitter
label: ViterbiNet Radio Transmitter
category: '[ViterbiNet]'
flags: [python]

parameters:
-   id: source
    label: Source
    dtype: enum
    default: pdus
    options: [pdus, stream]
    option_labels: [PDUs, Byte stream]
-   id: frame_format
    label: Frame Format
    dtype: raw
    default: None
    hide: ${ 'part' if frame_format is None else 'none' }
-   id: sps
    label: Samples/Symbol
    dtype: real
    default: '4'
-   id: rolloff
    label: Excess Bandwidth
    dtype: real
    default: '0.35'
    hide: part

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
-   label: iq
    domain: stream
    dtype: complex

asserts:
- ${ frame_format is None or isinstance(frame_format, viterbinet.LinkFormat) }
- ${ 2 <= sps <= 10000 }
- ${ 0.1 <= rolloff <= 1 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.radio_transmitter(
            frame_format=${frame_format},
            sps=${sps},
            rolloff=${rolloff},
            source="${source}",
        )

documentation: >-
    Turns bytes into frames of root-raised-cosine IQ, ready for a radio's sink. The magnitude
    never exceeds 0.9.


    Source: PDUs arrive on the pdus port, up to 65,536 bytes each, and go out as bursts with no
    samples between them. A byte stream is cut into full frames that follow each other.


    Frame Format: the ID of a ViterbiNet Frame Format variable, the same at both ends. It sets BPSK
    or QPSK. None is the default frame: BPSK, with 214 payload bytes.


    Samples/Symbol: the sample rate over the symbol rate. It need not be a whole number, nor the
    same at both ends.


    Excess Bandwidth: the roll-off of the root-raised-cosine pulse, the same at both ends.

file_format: 1
