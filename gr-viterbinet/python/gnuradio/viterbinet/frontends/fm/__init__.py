"""Other people's 2-FSK, received with no pilots.

    IQ -> discriminator -> baseband -> tracker -> scanner -> front_end -> captures
                                               -> soft_symbols (for a deframer of the user's)

`expectation` detects one window with the model, and `clock` is the timing that makes it likeliest.
`acquisition` finds both blindly, wherever its squelch sees a change, and `tracker` follows them
through a burst. Times count nominal symbols from the stream's start.
"""
