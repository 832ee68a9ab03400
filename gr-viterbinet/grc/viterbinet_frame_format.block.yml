id: viterbinet_frame_format
label: ViterbiNet Frame Format
category: '[ViterbiNet]/Our Radio Link'
flags: [show_id, python]

parameters:
-   id: kind
    label: Frame
    dtype: enum
    default: link
    options: [link, bare]
    option_labels: [Link, Bare (the paper's)]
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
-   id: codeword_bytes
    label: Codeword Bytes
    dtype: int
    default: '255'
-   id: data_bytes
    label: Data Bytes
    dtype: int
    default: '223'
-   id: preamble_symbols
    label: Preamble Symbols
    dtype: int
    default: '96'
    hide: ${ 'none' if kind == 'link' else 'all' }
-   id: code
    label: Inner Code
    dtype: enum
    default: none
    options: [none, convolutional]
    option_labels: [None, Convolutional]
    hide: ${ 'all' if kind != 'link' else 'part' if code == 'none' else 'none' }

value: |-
    ${ (viterbinet.LinkFormat if kind == 'link' else viterbinet.BareFormat)(
        constellation_object if constellation == 'object' else constellation,
        codeword_bytes, data_bytes, *([preamble_symbols, str(code)] if kind == 'link' else [])) }

asserts:
- ${ constellation != 'object' or constellation_object.arity() >= 2 }
- ${ (10 if kind == 'link' else 1) <= data_bytes <= codeword_bytes - 2 }
- ${ codeword_bytes <= 255 }
- ${ kind == 'bare' or 64 <= preamble_symbols <= 1024 }

templates:
    imports: from gnuradio import viterbinet
    var_make: |-
        self.${id} = ${id} = viterbinet.${ 'LinkFormat' if kind == 'link' else 'BareFormat' }(
            ${ constellation_object if constellation == "object" else repr(str(constellation)) },
            codeword_bytes=${codeword_bytes},
            data_bytes=${data_bytes},
        % if kind == 'link':
            preamble_symbols=${preamble_symbols},
        % endif
        % if kind == 'link' and code != 'none':
            code=${ repr(str(code)) },
        % endif
        )

documentation: >-
    Use it for any frame but the default, such as QPSK or one with an inner code. It stands in for a
    Header Format and an FEC definition. Put this variable's ID in the Frame Format field of the
    blocks at both ends. Its payload_bytes is the most that one frame carries.


    Frame: Link has a preamble, a scrambler, a sequence number and a CRC, and a receiver can join
    at any frame. Bare is the paper's frame, one Reed-Solomon codeword alone: frames must follow
    each other from the first sample, and the receiver needs a trained model.


    Constellation: a named one, or the ID of a Constellation Object. A symbol is the index of its
    point.


    Codeword Bytes, Data Bytes: the n and k of RS(n, k), which corrects (n - k) / 2 bytes. A Link
    frame spends 9 of the data bytes on its header and CRC.


    Preamble Symbols: 64 to 1,024 known symbols that serve for sync and as pilots.


    Inner Code: Convolutional halves the bit rate and doubles the preamble, and the receivers then
    need 6 to 8 dB less SNR, by turbo equalization.

file_format: 1
