"""Other people's 2-FSK, received with no pilots.

    IQ -> discriminator -> matched_filter -> tape -> tracker -> deframer -> frames

`channel` is the model, and `clock` the timing that makes it likeliest. `acquisition` finds both
blindly, and `tracker` follows them through a burst. `receiver` joins these and goes back to failed
frames; `equalizer` is the tracker alone. Times count nominal symbols from the stream's start.
"""
