"""Payloads to symbols and back: Reed-Solomon, scrambling and frame formats."""
