id: viterbinet_blind_equalizer
label: ViterbiNet Blind Equalizer
category: '[ViterbiNet]'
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
    Removes intersymbol interference from binary soft symbols. Put it between a demodulator and any
    deframer. It needs no pilots, no settings and no knowledge of the framing.


    in: one float a symbol, at any level.


    out: one for each input, with the same polarity, level, places and tags. Where there is no
    signal, or a clean one, the input passes as it is. About 3,000 symbols are held back until more
    come or the stream ends.


    It cannot put back a symbol that the demodulator's clock has dropped. If the eye is so closed
    that the clock slips, use the ViterbiNet FSK Decoder, which recovers the clock too.

file_format: 1
