"""Costs in, symbols out: Viterbi, BCJR and the reduced-state search."""
