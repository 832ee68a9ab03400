id: viterbinet_radio_transmitter
label: ViterbiNet Radio Transmitter
category: '[ViterbiNet]/Our Radio Link'
flags: [python]

parameters:
-   id: source
    label: Source
    dtype: enum
    default: pdus
    options: [pdus, stream]
    option_labels: [PDUs, Byte stream]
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
-   id: carrier_offset
    label: Carrier Offset (bauds)
    dtype: real
    default: '0'
    hide: ${ 'none' if carrier_offset else 'part' }
-   id: amplitude
    label: Peak Amplitude
    dtype: real
    default: '0.9'
    hide: part
-   id: length_tag_name
    label: Length Tag Name
    dtype: string
    default: packet_len
    hide: ${ 'part' if source == 'pdus' else 'all' }
-   id: buffer_samples
    label: Radio's Buffer (samples)
    dtype: int
    default: '0'
    hide: ${ 'none' if buffer_samples else 'part' }

inputs:
-   label: in
    domain: stream
    dtype: byte
    hide: ${ source != 'stream' }
-   domain: message
    id: pdus
    optional: false
    hide: ${ source != 'pdus' }

outputs:
-   label: iq
    domain: stream
    dtype: complex

asserts:
- ${ frame_format is None or isinstance(frame_format, viterbinet.FrameFormat) }
- ${ 2 <= sps <= 10000 }
- ${ 0.1 <= rolloff <= 1 }
- ${ abs(carrier_offset) <= sps / 2 }
- ${ 0 <= amplitude <= 1 }
- ${ buffer_samples >= 0 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.radio_transmitter(
            frame_format=${frame_format},
            sps=${sps},
            rolloff=${rolloff},
            source="${source}",
            carrier_offset=${carrier_offset},
            amplitude=${amplitude},
            length_tag_name=${length_tag_name},
            buffer_samples=${buffer_samples},
        )
    callbacks:
    - set_carrier_offset(${carrier_offset})
    - set_amplitude(${amplitude})

documentation: >-
    Use it to send bytes to a ViterbiNet Radio Receiver. It stands in for a packet formatter, an FEC
    encoder and the Constellation Modulator. Its root-raised-cosine IQ is ready for a radio's sink:
    a burst has the tag tx_sob on its first sample and tx_eob on its last, as a UHD sink expects.


    Source: PDUs arrive on the pdus port, up to 65,536 bytes each, and go out as bursts with no
    samples between them. A byte stream is cut into full frames that follow each other.


    Frame Format: the ID of a ViterbiNet Frame Format variable, or a FrameFormat of your own, the
    same at both ends. None is the default frame: BPSK, with 214 payload bytes.


    Samples/Symbol: the sample rate over the symbol rate. It need not be a whole number, nor the
    same at both ends.


    Excess Bandwidth: the roll-off of the root-raised-cosine pulse, the same at both ends.


    Carrier Offset: where the signal lies, in symbol rates from the centre of the band.


    Peak Amplitude: the magnitude that no sample exceeds.


    Length Tag Name: the key of a tag with each burst's length in samples. A Soapy sink ends a burst
    only if it is given the same name.


    Radio's Buffer: silence fills each burst to a multiple of this. With 131072, a short PDU leaves a
    HackRF or a Pluto at once. A HackRF sends only whole buffers, whatever the tags say.

file_format: 1
