id: viterbinet_equalizer
label: ViterbiNet Equalizer
category: '[ViterbiNet]'
flags: [python]

parameters:
-   id: constellation
    label: Constellation Object
    dtype: raw
    default: '"qpsk"'
-   id: sps
    label: Input Samples per Symbol
    dtype: int
    default: '1'
-   id: training_sequence
    label: Training Sequence
    dtype: complex_vector
    default: '[ ]'
    hide: part
-   id: training_start_tag
    label: Training Start Tag
    dtype: string
    default: corr_est

inputs:
-   domain: stream
    dtype: complex
-   id: symbols
    domain: message
    optional: true

outputs:
-   domain: stream
    dtype: complex

asserts:
- ${ 1 <= sps <= 64 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.equalizer(
            ${constellation},
            sps=${sps},
            training_sequence=${training_sequence},
            training_start_tag=${training_start_tag},
        )

documentation: >-
    Takes the place of the Decision Feedback Equalizer, and needs no tap counts or step size. It puts
    out one soft symbol for each symbol, for a Constellation Decoder or a Constellation Soft Decoder.
    It removes the gain, the echoes and a carrier offset.


    Constellation Object: the ID of the one that the decoder uses. The output is on its scale.


    Input Samples per Symbol: the block decimates by this, and moves the tags along.


    Training Sequence: the complex symbols that open each burst, one for each symbol. With none, the
    block starts blind, and the output may be turned by a symmetry of the constellation.


    Training Start Tag: the key of the tag at the sequence's start, give or take 16 symbols. The
    output that carries the tag is the sequence's first symbol.


    symbols: PDUs of symbols that were surely sent, to learn from: packed bytes as the Constellation
    Modulator takes them, indices, or complex points. It may be left open.

file_format: 1
