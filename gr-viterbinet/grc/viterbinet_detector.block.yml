id: viterbinet_detector
label: ViterbiNet Model File Detector
category: '[ViterbiNet]/Any PSK or QAM Link'
flags: [python]

parameters:
-   id: sample_type
    label: Input Type
    dtype: enum
    default: float
    options: [float, complex]
    option_labels: [Float, Complex]
    hide: part
-   id: model
    label: Model File
    dtype: file_open
-   id: traceback
    label: Decisions
    dtype: enum
    default: 'True'
    options: ['True', 'False']
    option_labels: [Traceback, The paper's Algorithm 1]
    hide: ${ 'part' if traceback == 'True' else 'none' }
-   id: survivors
    label: Survivors
    dtype: raw
    default: None
    hide: ${ 'part' if survivors is None else 'none' }
-   id: adapt
    label: Follow Drift
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: ${ 'part' if adapt else 'none' }

inputs:
-   label: samples
    domain: stream
    dtype: ${ sample_type }

outputs:
-   label: symbols
    domain: stream
    dtype: byte

asserts:
- ${ model }
- ${ survivors is None or 1 <= survivors <= 4096 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.detector(
            ${model},
            traceback=${traceback},
            survivors=${survivors},
            sample_type="${sample_type}",
            adapt=${adapt},
        )
    callbacks:
    - set_adapt(${adapt})

documentation: >-
    Use it to turn samples into symbols with a model that you have trained on a capture. It stands
    in for gr-trellis's Viterbi Combo, and is the Likelihood and the Trellis Detector in one faster
    block.


    samples: at the samples a symbol that the model was trained with. Input Type must be its type.


    symbols: one constellation index for each symbol period, lined up as in training.


    Model File: from `viterbinet train SAMPLES SYMBOLS -o MODEL.npz`. For a nonlinear channel it may
    hold a learned table, or products of samples, beside its prefilter.


    Decisions: Traceback makes fewer errors. Algorithm 1 decides as soon as a symbol leaves the
    channel's memory.


    Survivors: how many states a reduced-state search keeps. None searches in full up to 4,096
    branches, and keeps 64 beyond that.


    Follow Drift: Yes follows the gain, DC, carrier, clock and taps from the block's own decisions.
    No freezes the model. Either way it logs a warning if the samples stop fitting.

file_format: 1
