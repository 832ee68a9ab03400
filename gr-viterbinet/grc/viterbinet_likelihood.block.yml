id: viterbinet_likelihood
label: ViterbiNet Likelihood
category: "[ViterbiNet]/The Paper's Three Blocks"
flags: [python]

parameters:
-   id: sample_type
    label: Input Type
    dtype: enum
    default: float
    options: [float, complex]
    option_labels: [Float, Complex]
    hide: part
-   id: feedback
    label: Feedback
    dtype: enum
    default: lockstep
    options: [lockstep, live, none]
    option_labels: [Lockstep, Live, None (fixed model)]
-   id: model
    label: Model File
    dtype: file_open
    hide: ${ 'none' if model or feedback == 'none' else 'part' }
-   id: frame_format
    label: Frame Format
    dtype: raw
    default: None
    hide: ${ 'all' if feedback == 'none' else 'part' if frame_format is None else 'none' }
-   id: constellation
    label: Constellation
    dtype: enum
    default: bpsk
    options: [bpsk, ook, 4pam, 8pam, 16pam, qpsk, 8psk, 16qam, 64qam, object]
    option_labels: [BPSK, OOK, 4-PAM, 8-PAM, 16-PAM, QPSK, 8PSK, 16-QAM, 64-QAM, Constellation Object]
    option_attributes:
        order: [2, 2, 4, 8, 16, 4, 8, 16, 64, 0]
    hide: ${ 'none' if feedback == 'none' else 'all' }
-   id: constellation_object
    label: Constellation Object
    dtype: raw
    hide: ${ 'none' if constellation == 'object' and feedback == 'none' else 'all' }
-   id: memory
    label: Memory (symbols)
    dtype: int
    default: '4'
-   id: tracking
    label: Tracking
    dtype: enum
    default: soft
    options: [soft, paper, 'off']
    option_labels: [Soft, The paper's Algorithm 2, 'Off']
    hide: ${ 'all' if feedback == 'none' else 'part' }
-   id: adapt
    label: Follow Drift
    dtype: bool
    default: 'True'
    options: ['True', 'False']
    option_labels: ['Yes', 'No']
    hide: ${ 'all' if feedback != 'none' else 'part' if adapt else 'none' }

inputs:
-   label: samples
    domain: stream
    dtype: ${ sample_type }
-   domain: message
    id: model
    optional: ${ feedback == 'none' }
    hide: ${ feedback == 'none' }

outputs:
-   label: costs
    domain: stream
    dtype: float
    vlen: ${ ((constellation.order or constellation_object.arity()) if feedback == 'none'
        else frame_format.constellation.order if frame_format else 2) ** memory }

asserts:
- ${ feedback != 'none' or model }
- ${ frame_format is None or isinstance(frame_format, viterbinet.FrameFormat) }
- ${ feedback == 'none' or sample_type == 'complex'
    or not (frame_format and frame_format.constellation.is_complex) }
- ${ 1 <= memory <= 12 }
- ${ 4096 >= ((constellation.order or constellation_object.arity()) if feedback == 'none'
    else frame_format.constellation.order if frame_format else 2) ** memory }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.likelihood(
            model=${model} or None,
            sample_type="${sample_type}",
            memory=${memory},
            feedback="${feedback}",
        % if feedback != 'none':
            frame_format=${frame_format},
            tracking="${tracking}",
        % else:
            adapt=${adapt},
        % endif
        )
    callbacks:
    - set_adapt(${adapt})

documentation: >-
    Use it to give a trellis its branch costs when the channel is not known. It stands in for
    gr-trellis's Trellis Metrics, with a learned model in place of a table: one vector of costs a
    symbol, in gr-trellis's order.


    samples: one a symbol or, with no feedback, as many as the model was trained with. For a
    radio's IQ, put a ViterbiNet Synchronizer in front, and set Input Type to Complex, for BPSK too.


    costs: to a ViterbiNet Trellis Detector or BCJR Soft Bits with the same constellation and
    memory.


    model: updates from a ViterbiNet Meta Trainer.


    Feedback: in Lockstep each frame waits for the update from the one before, so a replay gives the
    same result every time. Live never waits, and suits a radio. None applies the Model File to a
    stream without frames.


    Model File: from `viterbinet train`. A learning loop needs none, and starts from the first
    preamble.


    Frame Format: the ID of a ViterbiNet Frame Format variable, the same at both ends. None is the
    default frame: BPSK, with 214 payload bytes.


    Constellation: the one that the fixed model was trained with.


    Memory: how many symbols each sample depends on. The number of points to this power is the
    length of a cost vector, 4,096 at most. With a Model File it must be the model's, which
    `viterbinet inspect` shows.


    Tracking: Soft also learns from frames that fail, and retries them. Algorithm 2 learns only
    from decoded frames, as published. Off keeps the first model.


    Follow Drift: with no feedback, Yes follows the gain, DC, carrier, clock and taps from the
    block's own decisions, and No freezes the model.

file_format: 1
