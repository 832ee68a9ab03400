"""The radio front end: from oversampled IQ to the captures that the receive loop decodes.

`finder` runs the stream through blanker, mender, matched_filter and search. `decoder` takes each
frame through training, tracker, carrier, prefilter and handover.
"""
