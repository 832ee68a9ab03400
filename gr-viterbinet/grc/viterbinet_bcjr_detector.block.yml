id: viterbinet_bcjr_detector
label: ViterbiNet BCJR Soft Bits
category: '[ViterbiNet]/Any PSK or QAM Link'
flags: [python]

parameters:
-   id: constellation
    label: Constellation
    dtype: enum
    default: bpsk
    options: [bpsk, ook, 4pam, 8pam, 16pam, qpsk, 8psk, 16qam, 64qam, object]
    option_labels: [BPSK, OOK, 4-PAM, 8-PAM, 16-PAM, QPSK, 8PSK, 16-QAM, 64-QAM, Constellation Object]
    option_attributes:
        order: [2, 2, 4, 8, 16, 4, 8, 16, 64, 0]
-   id: constellation_object
    label: Constellation Object
    dtype: raw
    hide: ${ 'none' if constellation == 'object' else 'all' }
-   id: memory
    label: Memory (symbols)
    dtype: int
    default: '4'

inputs:
-   label: costs
    domain: stream
    dtype: float
    vlen: ${ (constellation.order or constellation_object.arity()) ** memory }

outputs:
-   label: llrs
    domain: stream
    dtype: float

asserts:
- ${ constellation != 'object' or constellation_object.arity() >= 2 }
- ${ 1 <= memory <= 12 }
- ${ (constellation.order or constellation_object.arity()) ** memory <= 4096 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.bcjr_detector(
            ${ constellation_object if constellation == "object" else repr(str(constellation)) },
            memory=${memory},
        )

documentation: >-
    Use it in place of the Trellis Detector when a soft-decision decoder follows. It stands in for
    gr-trellis's SISO, and gives a soft decision for each bit by the BCJR algorithm.


    costs: from a ViterbiNet Likelihood block, or from gr-trellis's Trellis Metrics.


    llrs: log-likelihood ratios, most significant bit of each symbol first. Positive means 1, as
    gr-fec's decoders expect. Its convolutional decoder clips at 2.7, so multiply by about 0.25
    first.


    Constellation: a named one, or the ID of a Constellation Object. The bits are those that the
    Constellation Soft Decoder gives: of the point's index, through the object's Symbol Map if it has
    one. The number of points must be a power of two.


    Memory: how many symbols each sample depends on. The number of points to this power is the
    length of a cost vector, 4,096 at most.

file_format: 1
