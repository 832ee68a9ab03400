id: viterbinet_fsk_decoder
label: ViterbiNet FSK Frame Decoder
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
-   id: framing
    label: Framing
    dtype: enum
    default: ax25
    options: [ax25, ax100, ccsds, object]
    option_labels: [AX.25 G3RUH, AX100 ASM+Golay, CCSDS Reed-Solomon, Frame Format Object]
-   id: frame_size
    label: Frame Size (bytes)
    dtype: int
    default: '223'
    hide: ${ 'none' if framing == 'ccsds' else 'all' }
-   id: interleaving
    label: Interleaving
    dtype: int
    default: '1'
    hide: ${ 'none' if framing == 'ccsds' else 'all' }
-   id: basis
    label: Basis
    dtype: enum
    default: dual
    options: [dual, conventional]
    option_labels: [Dual, Conventional]
    hide: ${ 'none' if framing == 'ccsds' else 'all' }
-   id: frame_format
    label: Frame Format
    dtype: raw
    default: None
    hide: ${ 'none' if framing == 'object' else 'all' }
-   id: scrambler
    label: Scrambler
    dtype: enum
    default: ccsds
    options: [ccsds, none]
    option_labels: [CCSDS, None]
    hide: ${ 'part' if framing in ('ccsds', 'ax100') else 'all' }
-   id: sync_word
    label: Sync Word (hex)
    dtype: string
    default: ''
    hide: ${ 'part' if framing in ('ccsds', 'ax100') else 'all' }
-   id: offset
    label: Offset (Hz)
    dtype: raw
    default: None
    hide: ${ 'part' if sample_type == 'complex' else 'all' }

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
- ${ baud >= 1 }
- ${ (2 if sample_type == 'complex' else 1) * baud <= samp_rate <= 20000 * baud }
- ${ framing != 'ccsds' or 1 <= interleaving <= 8 }
- ${ framing != 'ccsds' or frame_size in range(interleaving, 224 * interleaving, interleaving or 1) }
- ${ framing != 'object' or isinstance(frame_format, viterbinet.FrameFormat) }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.fsk_decoder(
        % if framing == 'ax25':
            viterbinet.Ax25Format(),
        % elif framing == 'ax100':
            viterbinet.Ax100Format("${scrambler}", ${sync_word} or None),
        % elif framing == 'ccsds':
            viterbinet.CcsdsFormat(${frame_size}, ${interleaving}, "${basis}", "${scrambler}", ${sync_word} or None),
        % else:
            ${frame_format},
        % endif
            samp_rate=${samp_rate},
            baud=${baud},
            sample_type="${sample_type}",
        % if sample_type == 'complex':
            offset=${offset},
        % endif
        )

documentation: >-
    Use it to get AX.25, AX100 or CCSDS frames from 2-FSK, even through a voice radio's audio
    filters or an echo. It stands in for gr-satellites' FSK Demodulator and a deframer, and finds
    the clock, the channel and the polarity itself.


    samples: an FM receiver's audio at any level, or IQ. In IQ, the signal may lie anywhere in the
    band, beside a DC spike, carriers and stronger neighbours.


    pdus: each verified frame, with offset (its first sample) and corrected_bytes in its metadata.
    When the stream ends, failed frames are tried again, so the last ones may be out of order.


    status: a dictionary for each verified frame, with frame, offset, decoded, corrected_bytes,
    ser, snr_db, baud (as measured), inverted and, for IQ, carrier_offset (over the baud).


    Baud: the nominal rate. The true one may differ by 6%.


    Frame Size, Interleaving, Basis: a CCSDS frame's data bytes with parity left out, the number of
    codewords that share them equally, and the Reed-Solomon basis.


    Frame Format: an instance of your own viterbinet.FrameFormat.


    Scrambler: None for a sender that leaves out the CCSDS randomiser. With the wrong setting,
    full-length frames can pass as other bytes.


    Sync Word: 4 to 16 hex digits, for a mission that changed its own. Empty is the framing's.


    Offset: in IQ that holds several signals of this baud, about where the wanted one is, in Hz from
    the centre. None takes the clearest.

file_format: 1
