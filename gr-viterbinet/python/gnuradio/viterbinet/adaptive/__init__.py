"""The one adaptive receiver, with its training and its model files.

| File | Job |
|---|---|
| `core` | The receiver itself: a block of samples in, decisions and the next state out |
| `grid` | Samples at any rate as the one or two a symbol that the core takes |
| `model` | A trained model, with its `parts`, `stages`, `model_file` and `archive` |
| `design` | A model as the core's tables, and back |
| `link` | Block after block, and finding the lock again once it is lost |
| `detector`, `misfit` | A stream with no known symbols, and its warnings |
| `equalizer` | A stream of bursts as soft symbols |
| `sequence`, `blind` | The channel's response at a burst's start, with known symbols and without |
| `dfe`, `acquisition` | From that response to a model and a lock |
| `learning`, `soft` | What is kept from burst to burst, and the soft symbols |
| `training`, `pilots`, `diagnosis` | `train`, finding its pilots, and its warnings |
| `least_squares`, `fitting`, `selection`, `plain` | Fitting models to many symbols, and choosing |
"""
