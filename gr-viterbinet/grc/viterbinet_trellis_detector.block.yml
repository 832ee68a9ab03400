id: viterbinet_trellis_detector
label: ViterbiNet Trellis Detector
category: "[ViterbiNet]/The Paper's Three Blocks"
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
-   id: traceback
    label: Decisions
    dtype: enum
    default: 'True'
    options: ['True', 'False']
    option_labels: [Traceback, The paper's Algorithm 1]
    hide: ${ 'part' if traceback == 'True' else 'none' }

inputs:
-   label: costs
    domain: stream
    dtype: float
    vlen: ${ (constellation.order or constellation_object.arity()) ** memory }

outputs:
-   label: symbols
    domain: stream
    dtype: byte

asserts:
- ${ constellation != 'object' or constellation_object.arity() >= 2 }
- ${ 1 <= memory <= 12 }
- ${ (constellation.order or constellation_object.arity()) ** memory <= 4096 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.trellis_detector(
            ${ constellation_object if constellation == "object" else repr(str(constellation)) },
            memory=${memory},
            traceback=${traceback},
        )

documentation: >-
    Use it to turn branch costs into the most likely symbols. It stands in for gr-trellis's Viterbi,
    and takes a stream of any length.


    costs: from a ViterbiNet Likelihood block, or from gr-trellis's Trellis Metrics.


    symbols: one constellation index for each cost vector, to the very end of the stream.


    Constellation: a named one, or the ID of a Constellation Object. A symbol is the index of its
    point.


    Memory: how many symbols each sample depends on. The number of points to this power is the
    length of a cost vector, 4,096 at most.


    Decisions: Traceback makes fewer errors. Algorithm 1 decides as soon as a symbol leaves the
    channel's memory.

file_format: 1
