"""The FSK receiver beside gr-satellites and Dire Wolf, on real recordings and simulated paths.

Usage: python benchmarks/satellites.py RECORDINGS [paths | noise | direwolf | false | speed ...]

RECORDINGS holds WAV files and a frames.json that gives each one's baud, framing and hex frames.
The exit status is 1 if any frame came out that is not known to have been sent.
"""

import binascii
import json
import multiprocessing
import re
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
DIRE_WOLF_TEXT = rb",The quick brown fox jumps over the lazy dog!  (\d{4}) of 0100"


def was_sent(frame, entry):
    """By the list, or by a CCSDS transfer frame's own CRC, which `decode` never reads."""
    has_crc = entry["framing"] == "ccsds" and not binascii.crc_hqx(bytes.fromhex(frame), 0xFFFF)
    return frame in entry["frames"] or has_crc


def ours(audio, entry):
    frames = signals.receive(audio, FORMATS[entry["framing"]], RATE, entry["baud"])
    return [frame.hex() for frame in frames]


def theirs(audio, entry, bandwidth, part=None):
    """The listed frames from the peer's deframer. `part` names a block of ours to put before it."""
    flags = ["--clk_bw", bandwidth]
    if entry["framing"] == "ccsds":  # Astrocast is inverted, and 0.8% fast.
        flags += ["--input_gain", "-1", "--clk_limit", "0.05"]
    between = [viterbinet.blind_equalizer()] if part == "equalizer" else []
    own = viterbinet.fsk_demodulator(RATE, entry["baud"]) if part == "demodulator" else None
    frames = peer.decode(audio, RATE, entry["baud"], entry["framing"], flags, between, own)
    return {frame.hex() for frame in frames} & set(entry["frames"])


def compare(label, recordings, path, noise, equalize=False):
    """Print how many of the listed frames each receiver gets, and return our false frames."""
    counts = Counter()
    for clean, entry in recordings:
        listed = set(entry["frames"])
        for seed in range(SEEDS if noise else 1):
            audio = path(clean, RATE / entry["baud"]) if path else clean
            audio = signals.with_noise(audio, np.random.default_rng(seed), noise)
            got, run = ours(audio, entry), partial(theirs, audio, entry)
            # The peer's flowgraphs never free their buffers, so they run in a passing process.
            with multiprocessing.get_context("fork").Pool(1) as pool:
                plain = pool.map(run, BANDWIDTHS)
                counts.update(listed=len(listed), decode=len(listed & set(got)))
                counts.update(demodulator=len(pool.apply(run, (BANDWIDTHS[0], "demodulator"))))
                counts.update(peer=len(plain[0]), peer_tuned=max(map(len, plain)))
                if equalize:
                    helped = pool.map(partial(run, part="equalizer"), BANDWIDTHS)
                    counts.update(peer_tuned_and_equalized=max(map(len, helped)))
            true = {frame for frame in got if was_sent(frame, entry)}
            counts.update(peer_only=len(set().union(*plain) - true), unlisted=len(true - listed))
            counts.update(never_sent=len(got) - len(true))
    print(f"{label:11}", *(f"{name} {count:2}" for name, count in counts.items()), flush=True)
    return counts["never_sent"]


def paths(recordings):
    runs = [("clean", None, 0), *((name, path, 0.1) for name, path in signals.POOR_PATHS.items())]
    return sum(compare(name, recordings, path, level, True) for name, path, level in runs)


def noise(recordings):
    levels = (0.2, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0, 1.5)
    return sum(compare(f"noise {level}", recordings, None, level) for level in levels)


def direwolf(_):
    """Its own test: 100 numbered frames, in noise that grows from each to the next."""
    wrong = 0
    with tempfile.TemporaryDirectory() as folder:
        for rate in (44100, 48000, 96000):
            path = f"{folder}/{rate}.wav"
            output(["gen_packets", "-B", "9600", "-n", "100", "-r", str(rate), "-o", path])
            frames = signals.receive(soundfile.read(path)[0], FORMATS["ax25-g3ruh"], rate)
            true = {frame for frame in frames if re.fullmatch(DIRE_WOLF_TEXT, frame[16:])}
            wrong += len(frames) - len(true)
            print(f"{rate} Hz: decode {len(true)}, never sent {len(frames) - len(true)}", end="")
            for flags in ([], ["-P", "+"], ["-P", "+", "-F", "1"]):
                numbers = re.findall(DIRE_WOLF_TEXT, output(["atest", "-B", "9600", *flags, path]))
                print(f"; atest {' '.join(flags)}: {len(set(numbers))}", end="")
            print(flush=True)
    return wrong


def output(command):
    return subprocess.run(command, capture_output=True, check=True).stdout


def false(_):
    """For each framing, an hour of noise, and five minutes of a weak signal with no frames."""
    rng, frames = np.random.default_rng(0), Counter()
    for _ in range(60):
        quiet = np.append(
            rng.standard_normal(30 * RATE), signals.fm_audio([], RATE, 9600, rng, gap=288_000)
        )
        bits = signals.frequency([rng.integers(2, size=48_000)], RATE / 9600)[0]
        for name, audio in ("noise", quiet), ("random symbols", signals.with_noise(bits, rng, 0.6)):
            frames[name] += sum(len(signals.receive(audio, form)) for form in FORMATS.values())
    print(*(f"frames from {name}: {count}" for name, count in frames.items()), sep="\n", flush=True)
    return frames.total()


def speed(_):
    """A pass that is one third bursts, through the low-pass path. Times are CPU seconds."""
    rng, form = np.random.default_rng(0), FORMATS["ax100-asm"]
    with tempfile.TemporaryDirectory() as folder:
        for minutes in (1, 15):
            path, sent = f"{folder}/pass.wav", 0
            with soundfile.SoundFile(path, "w", RATE, 1) as sound:
                while sound.frames < 60 * minutes * RATE:
                    burst = signals.transmission(form, [rng.bytes(200) for _ in range(5)])
                    audio = signals.fm_audio([burst], RATE, 9601, rng, gap=9600)
                    sound.write(signals.with_noise(signals.lowpass(audio, 5), rng))
                    sent += 5
            if minutes == 1:
                time_in_process(soundfile.read(path, dtype="float32")[0], form)
            command = [sys.executable, "-m", "gnuradio.viterbinet", "decode", path, "--baud=9600"]
            lines, seconds, peak = timed([*command, "--framing=ax100-asm"])
            _, peers, _ = timed([sys.executable, peer.__file__, path, "9600", "ax100-asm"])
            print(
                f"{minutes:2} min, as commands: ours {seconds:.1f} s, peer {peers:.1f} s,",
                f"speed {peers / seconds:.2f}; {len(lines)} of {sent} frames, {peak >> 10} MiB",
                flush=True,
            )
    return 0


def time_in_process(audio, form):
    runs = [
        partial(signals.receive, audio, form),
        partial(peer.decode, audio, RATE, 9600, "ax100-asm"),
    ]
    times = np.empty((3, 2))
    for place in np.ndindex(times.shape):
        start = time.process_time()
        runs[place[1]]()
        times[place] = time.process_time() - start
    own, peers = times.min(axis=0)
    print(f" 1 min, once loaded: ours {own:.2f} s, peer {peers:.2f} s, speed {peers / own:.2f}")


def timed(command):
    """A child's peak memory starts from its parent's, so GNU time stands between."""
    command = ["/usr/bin/time", "-f", "%U %S %M", *command]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    user, system, peak = done.stderr.split()[-3:]
    return done.stdout.split(), float(user) + float(system), int(peak)


def main():
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    gr.logging().set_default_level(gr.log_levels.off)
    folder = Path(sys.argv[1])
    listing = json.loads((folder / "frames.json").read_text())
    recordings = [(soundfile.read(folder / name)[0], entry) for name, entry in listing.items()]
    sections = {each.__name__: each for each in (paths, noise, direwolf, false, speed)}
    if wrong := sum(sections[name](recordings) for name in sys.argv[2:] or sections):
        sys.exit(f"{wrong} frames are not known to have been sent")


if __name__ == "__main__":
    main()
