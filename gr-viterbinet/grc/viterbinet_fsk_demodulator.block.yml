id: viterbinet_fsk_demodulator
label: ViterbiNet FSK Demodulator
category: '[ViterbiNet]/FSK and Satellites'
flags: [python]

parameters:
-   id: sample_type
    label: Input Type
    dtype: enum
    default: float
    options: [float, complex]
    option_labels: [FM audio, IQ]
    hide: part
-   id: samp_rate
    label: Sample Rate
    dtype: real
    default: samp_rate
-   id: baud
    label: Baud
    dtype: real
    default: '9600'
-   id: offset
    label: Offset (Hz)
    dtype: raw
    default: None
    hide: ${ 'part' if sample_type == 'complex' else 'all' }

inputs:
-   domain: stream
    dtype: ${ sample_type }

outputs:
-   domain: stream
    dtype: float

asserts:
- ${ baud >= 1 }
- ${ (2 if sample_type == 'complex' else 1) * baud <= samp_rate <= 20000 * baud }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.fsk_demodulator(
            samp_rate=${samp_rate},
            baud=${baud},
            sample_type="${sample_type}",
        % if sample_type == 'complex':
            offset=${offset},
        % endif
        )

documentation: >-
    Use it to turn 2-FSK into soft symbols for a deframer of your choice, even through a voice
    radio's audio filters or an echo. It stands in for gr-satellites' FSK Demodulator, or for
    Quadrature Demod and Symbol Sync.


    in: an FM receiver's audio at any level, or IQ with the signal anywhere in the band.


    out: one float a symbol, near 1 for the higher frequency or positive audio, and near -1 for the
    lower. For a satellite with a negative deviation, multiply by -1. About 6,500 symbols are held
    back until more come or the stream ends. No tag passes.


    Baud: the nominal rate. The true one may differ by 6%.


    Offset: in IQ that holds several signals of this baud, about where the wanted one is, in Hz from
    the centre. None takes the clearest.

file_format: 1
