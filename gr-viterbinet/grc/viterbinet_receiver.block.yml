id: viterbinet_receiver
label: ViterbiNet Symbol-Rate Receiver
category: '[ViterbiNet]/Frames at One Sample a Symbol'
flags: [python]

parameters:
-   id: sample_type
    label: Input Type
    dtype: enum
    default: float
    options: [float, complex]
    option_labels: [Float, Complex]
    hide: part
-   id: frame_format
    label: Frame Format
    dtype: raw
    default: None
    hide: ${ 'part' if frame_format is None else 'none' }
-   id: model
    label: Model File
    dtype: file_open
    hide: ${ 'none' if model else 'part' }
-   id: memory
    label: Memory (symbols)
    dtype: raw
    default: None
    hide: ${ 'part' if memory is None else 'none' }
-   id: likelihood
    label: Likelihood
    dtype: enum
    default: auto
    options: [auto, linear, density, classifier, paper]
    option_labels: [Automatic, Linear, Density, Classifier, The paper's recipe]
-   id: feedback
    label: Feedback
    dtype: enum
    default: lockstep
    options: [lockstep, live]
    option_labels: [Lockstep, Live]
-   id: tracking
    label: Tracking
    dtype: enum
    default: soft
    options: [soft, paper, 'off']
    option_labels: [Soft, The paper's Algorithm 2, 'Off']
    hide: part
-   id: threshold
    label: Error Threshold
    dtype: raw
    default: None
    hide: ${ 'part' if threshold is None else 'none' }
-   id: learning_rate
    label: Learning Rate
    dtype: real
    default: '0.002'
    hide: part

inputs:
-   label: samples
    domain: stream
    dtype: ${ sample_type }

outputs:
-   domain: message
    id: pdus
    optional: true
-   domain: message
    id: status
    optional: true

asserts:
- ${ frame_format is None or isinstance(frame_format, viterbinet.FrameFormat) }
- ${ sample_type != 'float' or not (frame_format and frame_format.constellation.is_complex) }
- ${ memory is None or 1 <= memory <= 16 }
- ${ threshold is None or 0 <= threshold <= 1 }
- ${ 0 < learning_rate <= 1 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.receiver(
            frame_format=${frame_format},
            sample_type="${sample_type}",
            model=${model} or None,
            memory=${memory},
            likelihood="${likelihood}",
            feedback="${feedback}",
            tracking="${tracking}",
            threshold=${threshold},
            learning_rate=${learning_rate},
        )
    callbacks:
    - set_threshold(${threshold})
    - set_learning_rate(${learning_rate})

documentation: >-
    Use it to receive a ViterbiNet Frame Encoder's frames at one sample a symbol. It stands in for a
    Correlation Estimator, an equalizer and a deframer. It is the paper's three blocks and the Frame
    Decoder in one, and needs no setting but the input type.


    samples: one a symbol. For oversampled IQ from a radio, use the ViterbiNet Radio Receiver.


    pdus: each payload as a PDU, with sequence, last and corrected_bytes in its metadata.


    status: a dictionary for each frame, with frame, offset, decoded, sequence, corrected_bytes,
    ser (estimated), snr_db, updated, likelihood and memory.


    Frame Format: the ID of a ViterbiNet Frame Format variable, the same at both ends. None is the
    default frame: BPSK, with 214 payload bytes.


    Model File: a model to start from. Without one, the first preamble is enough.


    Memory: how many symbols each sample depends on. None estimates it.


    Likelihood: what is learned. Automatic picks from the data. Linear is least-squares taps with
    Gaussian noise. Density also learns distortion and the shape of the noise. Classifier is the
    paper's network, and The paper's recipe also trains it as published, which is slow.


    Feedback: in Lockstep each frame waits for the update from the one before, so a replay gives the
    same result every time. Live never waits, and suits a radio.


    Tracking: Soft also learns from frames that fail, and retries them. Algorithm 2 learns only
    from decoded frames, as published. Off keeps the first model.


    Error Threshold: a frame updates the model only if its estimated symbol error rate is below
    this. None is 0.08 for Soft tracking, and 0.02 for Algorithm 2.


    Learning Rate: the step size with which the classifier is retrained.

file_format: 1
