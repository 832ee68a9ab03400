id: viterbinet_radio_receiver
label: ViterbiNet Radio Receiver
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
    hide: part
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
-   domain: message
    id: pdus
    optional: true
-   domain: message
    id: status
    optional: true

asserts:
- ${ frame_format is None or isinstance(frame_format, viterbinet.FrameFormat) }
- ${ 2 <= sps <= 10000 }
- ${ 0.1 <= rolloff <= 1 }
- ${ memory is None or 1 <= memory <= 8 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.radio_receiver(
            frame_format=${frame_format},
            sps=${sps},
            rolloff=${rolloff},
            model=${model} or None,
            memory=${memory},
            likelihood="${likelihood}",
            feedback="${feedback}",
            carrier_offset=${carrier_offset},
        )
    callbacks:
    - set_carrier_offset(${carrier_offset})

documentation: >-
    Use it to turn a radio's IQ into the payloads that a ViterbiNet Radio Transmitter sent. It
    stands in for the AGC, FLL Band-Edge, Symbol Sync, equalizer, Costas Loop and deframer, so
    connect it straight to the source. The signal may be anywhere in the band, and its spectrum may
    be inverted.


    pdus: each payload as a PDU, with sequence, last and corrected_bytes in its metadata.


    status: a dictionary for each frame, for a ViterbiNet Link Monitor. It has the ViterbiNet
    Symbol-Rate Receiver's entries, and carrier_offset (over the symbol rate), clock_offset_ppm,
    level_db, inverted and locked.


    Frame Format: the ID of a ViterbiNet Frame Format variable, the same at both ends. It sets BPSK
    or QPSK. None is the default frame: BPSK, with 214 payload bytes.


    Samples/Symbol: the sample rate over the symbol rate. It need not be a whole number, nor the
    same at both ends.


    Excess Bandwidth: the roll-off of the root-raised-cosine pulse, the same at both ends.


    Model File: a model from an earlier Radio Receiver. None is needed.


    Memory: how many symbols each sample of the trellis depends on. None chooses for each frame.


    Likelihood: what is learned, as in the ViterbiNet Symbol-Rate Receiver.


    Feedback: in Lockstep each frame waits for the model update from the one before, so a replay
    gives the same result every time. Live never waits, and retries failed frames only in its spare
    time: use it with a radio.


    Carrier Offset: the offset in hertz over the symbol rate. Of several signals, it chooses the
    nearest. None finds the signal anywhere in the band.

file_format: 1
