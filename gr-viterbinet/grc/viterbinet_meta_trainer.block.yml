id: viterbinet_meta_trainer
label: ViterbiNet Meta Trainer
category: "[ViterbiNet]/The Paper's Three Blocks"
flags: [python]

parameters:
-   id: likelihood
    label: Likelihood
    dtype: enum
    default: auto
    options: [auto, linear, density, classifier, paper]
    option_labels: [Automatic, Linear, Density, Classifier, The paper's recipe]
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
-   domain: message
    id: frames
    optional: false

outputs:
-   domain: message
    id: model
    optional: true
-   domain: message
    id: status
    optional: true

asserts:
- ${ threshold is None or 0 <= threshold <= 1 }
- ${ 0 < learning_rate <= 1 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.meta_trainer(
            likelihood="${likelihood}",
            threshold=${threshold},
            learning_rate=${learning_rate},
        )
    callbacks:
    - set_threshold(${threshold})
    - set_learning_rate(${learning_rate})

documentation: >-
    Use it to make a ViterbiNet Likelihood follow a changing channel: it retrains the model on each
    frame. No stock block does this; the nearest is an equalizer's Adaptive Algorithm.


    frames: from a ViterbiNet Frame Decoder.


    model: each new model. Connect it to the ViterbiNet Likelihood block.


    status: a dictionary for each frame, with frame, offset, decoded, sequence, corrected_bytes,
    ser (estimated), snr_db, updated, likelihood and memory.


    Likelihood: what is learned. Automatic picks from the data. Linear is least-squares taps with
    Gaussian noise. Density also learns distortion and the shape of the noise. Classifier is the
    paper's network, and The paper's recipe also trains it as published, which is slow.


    Error Threshold: a frame updates the model only if its estimated symbol error rate is below
    this. None is 0.08 for Soft tracking, and 0.02 for Algorithm 2.


    Learning Rate: the step size with which the classifier is retrained.

file_format: 1
