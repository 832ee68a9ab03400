"""The paper's numerical study, and sweeps over a user's own channel."""
