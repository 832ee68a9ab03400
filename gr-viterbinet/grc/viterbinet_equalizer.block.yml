id: viterbinet_equalizer
label: ViterbiNet Equalizer
category: '[ViterbiNet]/Any PSK or QAM Link'
flags: [python]

parameters:
# Companion cannot compute a value for the block's face, so one of these two is shown instead.
-   id: blind
    label: Mode
    dtype: enum
    options: [Blind]
    hide: ${ 'all' if len(training_sequence) else 'none' }
-   id: trained
    label: Mode
    dtype: enum
    options: [Trained]
    hide: ${ 'none' if len(training_sequence) else 'all' }
-   id: sample_type
    label: Input Type
    dtype: enum
    default: complex
    options: [complex, float]
    option_labels: [Complex, Float]
    hide: part
-   id: constellation
    label: Constellation Object
    dtype: raw
    default: '"qpsk"'
    hide: ${ 'none' if isinstance(constellation, str) else 'part' }
-   id: sps
    label: Input Samples per Symbol
    dtype: real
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
    hide: ${ 'none' if len(training_sequence) else 'part' }
-   id: rotation
    label: Rotation (rad/symbol)
    dtype: real
    default: '0'
    hide: ${ 'none' if rotation else 'part' }
-   id: latency
    label: Latency (symbols)
    dtype: int
    default: '1200'
    hide: part
-   id: model
    label: Model File
    dtype: file_open
    hide: ${ 'none' if model else 'part' }
-   id: likelihood
    label: Likelihood
    dtype: enum
    default: auto
    options: [auto, linear, density, classifier, paper]
    option_labels: [Automatic, Linear, Density, Classifier, The paper's recipe]
    hide: part

inputs:
-   domain: stream
    dtype: ${ sample_type }
-   id: symbols
    domain: message
    optional: true

outputs:
-   domain: stream
    dtype: complex
-   id: status
    domain: message
    optional: true

asserts:
- ${ 1 <= sps <= 1000 }
- ${ abs(rotation) <= 3.1416 }
- ${ 200 <= latency <= 65536 }
- ${ sample_type == 'complex' or not rotation }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.equalizer(
            ${constellation},
            sps=${sps},
            training_sequence=${training_sequence},
            training_start_tag=${training_start_tag},
            sample_type="${sample_type}",
            rotation=${rotation},
            latency=${latency},
            model=${model} or None,
            likelihood="${likelihood}",
        )

documentation: >-
    Use it in a PSK, QAM or PAM link of your own, before a Constellation Decoder or a Constellation
    Soft Decoder. With a training sequence it stands in for the Decision Feedback Equalizer. With
    none it is blind, and stands in for Symbol Sync, the CMA Linear Equalizer and the Costas Loop
    together. It needs no tap counts or step size, and gives one complex soft symbol for each
    symbol.


    Mode: follows the Training Sequence. A blind start may turn the output by a symmetry of the
    constellation, so use differential coding with it.


    Input Type: Float needs a real constellation and a real training sequence.


    Constellation Object: the ID of the one that the decoder uses. The output is on its scale.


    Input Samples per Symbol: from 1 to 1,000, whole or not. The block decimates by this, and moves
    the tags along.


    Training Sequence: the symbols that open each burst, one for each symbol, on any scale. Put
    float('nan') for data that lies before or among them. Empty is blind.


    Training Start Tag: the key of the tag at the sequence's start, give or take 16 symbols. The
    output that carries the tag is the sequence's first symbol.


    Rotation: radians by which the modulation turns in each symbol, such as pi/2 for GMSK. It needs
    complex samples.


    Latency: the symbols after which an output leaves, from 200 up. Less is slower.


    Model File: a model to start from, with this constellation, input type and samples per symbol.
    None is needed.


    Likelihood: what is learned. Automatic picks from the data. Linear assumes Gaussian noise.
    Density also learns distortion and the shape of the noise. Classifier is the paper's network,
    and The paper's recipe also trains it as published, which is slow.


    symbols: PDUs of symbols that were surely sent, to learn from: packed bytes as the Constellation
    Modulator takes them, indices, or complex points. It may be left open.


    status: the lock, the SNR, the carrier and clock offsets, the channel's response and the latest
    symbols, for a ViterbiNet Link Monitor. It may be left open.

file_format: 1
