"""Each front end finds frames in its kind of signal, and hands them to the loop as captures."""
