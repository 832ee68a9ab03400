"""The one adaptive receiver, with its training and its model files.

| File | Job |
|---|---|
| `core` | The receiver itself: a block of samples in, decisions and the next state out |
| `grid` | Samples at any rate as the one or two a symbol that the core takes |
| `stages`, `model`, `model_file` | What a trained model holds |
| `design` | A model as the core's tables, and back |
| `link` | Block after block, and finding the lock again once it is lost |
| `detector` | A stream with no known symbols: `detect`, `detector` and `likelihood` |
| `equalizer` | A stream of bursts, with `sequence`, `blind`, `learning` and `soft` |
| `training` | A model from pilots, with `pilots`, `least_squares` and `plain` |
"""
