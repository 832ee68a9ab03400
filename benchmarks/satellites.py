"""The FSK receiver beside gr-satellites, on real recordings and simulated poor audio paths.

Usage: python benchmarks/satellites.py RECORDINGS [paths | noise | false | speed ...]

RECORDINGS holds WAV files and a frames.json that gives each one's baud, framing and hex frames.
"""

import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from gnuradio import gr, viterbinet
from gnuradio.viterbinet.frontends.fm.receiver import FskReceiver

# In place of this folder, where this file would hide the `satellites` package.
sys.path.remove(sys.path[0])
sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import fsk_signals as signals
import satellite_peer as peer

RATE, SEEDS = 48000, 3
FORMATS = {
    "ax100-asm": viterbinet.Ax100Format(),
    "ccsds": viterbinet.CcsdsFormat(1115, 5),
    "ax25-g3ruh": viterbinet.Ax25Format(),
}
# The peer is credited with the best of these clock bandwidths for each recording and each run.
BANDWIDTHS = ("0.06", "0.02", "0.006")


def ours(audio, entry):
    receiver = FskReceiver(FORMATS[entry["framing"]], RATE, entry["baud"])
    return [each.frame.payload.hex() for each in (*receiver.push(audio), *receiver.flush())]


def theirs(audio, entry, bandwidth, equalize=False):
    flags = ["--clk_bw", bandwidth]
    if entry["framing"] == "ccsds":  # Astrocast is inverted, and 0.8% fast.
        flags += ["--input_gain", "-1", "--clk_limit", "0.05"]
    between = [viterbinet.blind_equalizer()] if equalize else []
    frames = peer.decode(audio, RATE, entry["baud"], entry["framing"], flags, between)
    return {frame.hex() for frame in frames} & set(entry["frames"])


def compare(label, recordings, path, noise, equalize=False):
    """Print how many of the listed frames each receiver gets."""
    counts = Counter()
    for clean, entry in recordings:
        listed = set(entry["frames"])
        # The peer's flowgraphs never free their buffers, so they run in a passing process.
        with multiprocessing.get_context("fork").Pool(1) as pool:
            for seed in range(SEEDS if noise else 1):
                audio = path(clean, RATE / entry["baud"]) if path else clean
                audio = signals.with_noise(audio, np.random.default_rng(seed), noise)
                got = ours(audio, entry)
                plain = pool.map(partial(theirs, audio, entry), BANDWIDTHS)
                tuned = max(plain, key=len)
                counts.update(listed=len(listed), ours=len(listed & set(got)), peer=len(plain[0]))
                counts.update(peer_tuned=len(tuned), peer_only=len(tuned - set(got)))
                counts.update(never_sent=len(got) - len(entry["sent"] & set(got)))
                if equalize:
                    helped = pool.map(partial(theirs, audio, entry, equalize=True), BANDWIDTHS)
                    counts.update(peer_tuned_and_equalized=max(map(len, helped)))
    print(f"{label:11}", *(f"{name} {count:2}" for name, count in counts.items()), flush=True)


def paths(recordings):
    compare("clean", recordings, None, 0, equalize=True)
    for name, path in signals.POOR_PATHS.items():
        compare(name, recordings, path, 0.1, equalize=True)


def noise(recordings):
    for share in (0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 1.5):
        compare(f"noise {share}", recordings, None, share)


class EveryFormat(viterbinet.Ax25Format):
    """All three at once, so that one hour of noise tries each of them."""

    def starts(self, symbols):
        starts = super().starts(symbols)
        for form in FORMATS["ax100-asm"], FORMATS["ccsds"]:
            matches = np.correlate(2.0 * symbols - 1, 2.0 * form.preamble - 1)
            starts += np.flatnonzero(matches >= 32 - 2 * 6).tolist()
        return starts

    def decode(self, symbols, doubt=None):
        return next(filter(None, (form.decode(symbols, doubt) for form in FORMATS.values())), None)


def false(_):
    receiver, rng, frames = FskReceiver(EveryFormat(), RATE, 9600), np.random.default_rng(0), 0
    for _ in range(180):
        frames += len([*receiver.push(rng.standard_normal(10 * RATE))])
        frames += len([*receiver.push(signals.fm_audio([], RATE, 9600, rng, gap=96_000))])
    frames += len([*receiver.flush()])
    print(f"an hour of white and FM noise at 9600 baud: {frames} frames", flush=True)


def speed(_):
    """A pass that is one third bursts, through the low-pass path, by the command itself."""
    rng, form = np.random.default_rng(0), FORMATS["ax100-asm"]
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (1, 15):
            path, sent = Path(folder) / "pass.wav", 0
            with soundfile.SoundFile(path, "w", RATE, 1) as sound:
                while sound.frames < 60 * minutes * RATE:
                    burst = signals.transmission(form, [rng.bytes(200) for _ in range(5)])
                    audio = signals.fm_audio([burst], RATE, 9601, rng, gap=9600)
                    sound.write(signals.with_noise(signals.lowpass(audio, 5), rng))
                    sent += 5
                duration = sound.frames / RATE
            # A child's peak memory starts from its parent's, so a small one stands between.
            command = ["/usr/bin/time", "-f", "%U %S %M", sys.executable, "-m"]
            command += ["gnuradio.viterbinet", "decode", path, "--baud=9600", "--framing=ax100-asm"]
            result = subprocess.run(command, capture_output=True, text=True, check=True)
            user, system, peak = map(float, result.stderr.split()[-3:])
            print(
                f"{minutes:2} min: {len(result.stdout.split())} of {sent} frames,",
                f"{duration / (user + system):.1f} times real time, {peak / 1024:.0f} MB",
                flush=True,
            )
            if minutes == 1:
                audio, start = soundfile.read(path)[0], time.process_time()
                theirs(audio, {"baud": 9600, "framing": "ax100-asm", "frames": []}, BANDWIDTHS[0])
                print(f"   peer: {duration / (time.process_time() - start):.0f} times real time")


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    gr.logging().set_default_level(gr.log_levels.off)
    folder = Path(sys.argv[1])
    listing = json.loads((folder / "frames.json").read_text())
    recordings = [(soundfile.read(folder / name)[0], entry) for name, entry in listing.items()]
    for audio, entry in recordings:  # A clean recording may hold more than is listed.
        entry["sent"] = {*entry["frames"], *ours(audio, entry)}
    parts = {part.__name__: part for part in (paths, noise, false, speed)}
    for name in sys.argv[2:] or parts:
        parts[name](recordings)


if __name__ == "__main__":
    main()
