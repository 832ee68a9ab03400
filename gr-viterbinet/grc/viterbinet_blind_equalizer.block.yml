id: viterbinet_blind_equalizer
label: ViterbiNet FSK Eye Opener
category: '[ViterbiNet]/FSK and Satellites'
flags: [python]

inputs:
-   domain: stream
    dtype: float

outputs:
-   domain: stream
    dtype: float

templates:
    imports: from gnuradio import viterbinet
    make: viterbinet.blind_equalizer()

documentation: >-
    Use it between a binary demodulator and any deframer, to remove intersymbol interference from
    the soft symbols with no pilots or settings. No stock block does this. It is not a CMA
    equalizer: for PSK or QAM, take the ViterbiNet Equalizer with no training sequence.


    in: one float a symbol, at any level.


    out: one for each input, with the same polarity, level, places and tags. Where there is no
    signal, or a clean one, the input passes as it is. About 3,000 symbols are held back until more
    come or the stream ends.


    It cannot put back a symbol that the demodulator's clock has dropped. If the eye is so closed
    that the clock slips, use the ViterbiNet FSK Frame Decoder, which recovers the clock too.

file_format: 1
