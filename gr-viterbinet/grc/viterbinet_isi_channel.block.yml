id: viterbinet_isi_channel
label: ViterbiNet ISI Channel
category: '[ViterbiNet]/Monitoring and Simulation'
flags: [python]

parameters:
-   id: sample_type
    label: IO Type
    dtype: enum
    default: float
    options: [float, complex]
    option_labels: [Float, Complex]
    hide: part
-   id: profile
    label: Channel
    dtype: enum
    default: fading
    options: [fading, taps, file]
    option_labels: [The paper's fading, Taps, Tap file]
-   id: taps
    label: Taps
    dtype: raw
    default: '[1, 0.6, 0.3]'
    hide: ${ 'none' if profile == 'taps' else 'all' }
-   id: tap_file
    label: Tap File
    dtype: file_open
    hide: ${ 'none' if profile == 'file' else 'all' }
-   id: snr_db
    label: SNR (dB)
    dtype: real
    default: '12'
-   id: noise
    label: Noise
    dtype: enum
    default: gaussian
    options: [gaussian, poisson, stable]
    option_labels: [Gaussian, Poisson, Alpha-stable]
-   id: block_symbols
    label: Block Symbols
    dtype: int
    default: '2040'
    hide: ${ 'part' if profile == 'taps' else 'none' }
-   id: seed
    label: Seed
    dtype: int
    default: '0'
    hide: part

inputs:
-   label: in
    domain: stream
    dtype: ${ sample_type }

outputs:
-   label: out
    domain: stream
    dtype: ${ sample_type }

asserts:
- ${ profile != 'taps' or len(taps) > 0 }
- ${ profile != 'file' or tap_file }
- ${ -100 <= snr_db <= 150 }
- ${ noise != 'poisson' or sample_type == 'float' }
- ${ block_symbols >= 1 }
- ${ seed >= 0 }

templates:
    imports: from gnuradio import viterbinet
    make: |-
        viterbinet.isi_channel(
            taps=${ taps if profile == 'taps' else tap_file if profile == 'file' else '"fading"' },
            snr_db=${snr_db},
            noise="${noise}",
            block_symbols=${block_symbols},
            sample_type="${sample_type}",
            seed=${seed},
        )
    callbacks:
    - set_snr_db(${snr_db})

documentation: >-
    Use it to simulate intersymbol interference at one sample a symbol. It stands in for the Channel
    Model where you want the paper's fading, or Poisson or impulsive noise.


    Channel: the paper's four fading taps, your own taps, or a file of them.


    Taps: a list, newest symbol first. A list of lists is block fading, one row a block, and
    repeats.


    Tap File: such a table as text, one row a line.


    SNR: that of a unit tap and a unit symbol against noise of unit variance, as in the paper. The
    taps are not normalised. It can change while the flowgraph runs.


    Noise: Poisson counts photons, so use it with OOK. Alpha-stable is impulsive.


    Block Symbols: how long each row of taps holds. For one row a frame, use a Frame Format's
    max_symbols.


    Seed: the same seed gives the same noise.

file_format: 1
