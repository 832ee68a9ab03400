"""The radio front end: from oversampled IQ to the captures that the receive loop decodes.

blanker -> matched_filter -> search -> training -> tracker -> carrier -> prefilter -> receiver
"""
