id: viterbinet_synchronizer
label: ViterbiNet Synchronizer
category: '[ViterbiNet]/Our Radio Link'
flags: [python]

parameters:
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
-   id: memory
    label: Memory (symbols)
    dtype: raw
    default: None
    hide: ${ 'part' if memory is None else 'none' }
-   id: feedback
    label: Feedback
    dtype: enum
    default: lockstep
    options: [lockstep, live]
    option_labels: [Lockstep, Live]
-   id: carrier_offset
    label: Carrier Offset (bauds)
    dtype: raw
    default: None
    hide: ${ 'part' if carrier_offset is None else 'none' }

inputs:
-   label: iq
    domain: stream
    dtype: complex

outputs:
-   label: frames
    domain: stream
    dtype: complex

asserts:
- ${ frame_format is None or isinstance(frame_format, viterbinet.FrameFormat) }
- ${ 2 <= sps <= 10000 }
- ${ 0.1 <= rolloff <= 1 }
- ${ memory is None or 1 <= memory <= 8 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.synchronizer(
            frame_format=${frame_format},
            sps=${sps},
            rolloff=${rolloff},
            memory=${memory},
            feedback="${feedback}",
            carrier_offset=${carrier_offset},
        )
    callbacks:
    - set_carrier_offset(${carrier_offset})

documentation: >-
    Use it to put the paper's three blocks behind a radio. It is the Radio Receiver's front end, and
    stands in for the AGC, Symbol Sync, Correlation Estimator and Costas Loop. It finds each of our
    frames anywhere in the IQ, shortens the echoes, and gives one complex sample a symbol. Connect
    it to a ViterbiNet Likelihood whose Input Type is Complex, for BPSK too.


    Nothing comes out between frames. A tag on each frame's first item holds its channel estimate
    and readings, which reach the Meta Trainer's status.


    Frame Format: the ID of a ViterbiNet Frame Format variable, the same at both ends. None is the
    default frame: BPSK, with 214 payload bytes.


    Samples/Symbol: the sample rate over the symbol rate. It need not be a whole number.


    Excess Bandwidth: the roll-off of the root-raised-cosine pulse, the same at both ends.


    Memory: that of the Likelihood and the Trellis Detector. None is 4, or 2 for a constellation of
    more than four points.


    Feedback: Lockstep makes every attempt at a hard frame, so a replay gives the same result every
    time. Live makes further attempts only in its spare time: use it with a radio.


    Carrier Offset: the offset in hertz over the symbol rate. Of several signals, it chooses the
    nearest. None finds the signal anywhere in the band.

file_format: 1
