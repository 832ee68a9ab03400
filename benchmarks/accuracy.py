"""SER as a multiple of the true-likelihood Viterbi's, on simulated channels.

Usage: python benchmarks/accuracy.py [--no-equalizers] [SCENARIO ...]
"""

import sys
from collections import Counter, defaultdict

import numpy as np
from equalizers import best_ser
from gnuradio import viterbinet
from gnuradio.viterbinet.trellis.viterbi import viterbi
from scenarios import SCENARIOS, Scenario

TRIALS = {5000: 6, 256: 20}  # Pilots, and the least number of models trained with so many.
TEST_SYMBOLS = 200_000  # For each scenario. Those with 20 sets of taps get 50,000 for each.


def measure(
    scenario: Scenario, pilot_count: int, equalizers: bool
) -> tuple[float, dict[str, float], str]:
    """The ideal SER, each detector's multiple of it, and what `auto` picked most."""
    rng, trellis = np.random.default_rng(2), scenario.trellis()
    rates: dict[str, list[float]] = defaultdict(list)
    picks: Counter[str] = Counter()
    for taps in scenario.tap_sets:
        samples, symbols = scenario.draw(taps, TEST_SYMBOLS // min(len(scenario.tap_sets), 4), rng)
        ideal = viterbi(trellis).run(scenario.true_costs(taps, samples))
        rates["ideal"].append(np.mean(ideal != symbols))
        for _ in range(
            -(-TRIALS[pilot_count] * min(len(scenario.tap_sets), 3) // len(scenario.tap_sets))
        ):
            pilots = scenario.draw(taps, pilot_count, rng)
            # The baseline is told the true memory and delay, and is frozen; `auto` is told nothing.
            told = {"likelihood": "linear", "memory": trellis.memory, "delay": 0}
            for name, options in (("linear", told), ("auto", {})):
                model = viterbinet.train(*pilots, constellation=scenario.constellation, **options)
                rates[name].append(np.mean(model.detect(samples, adapt=name == "auto") != symbols))
            picks[model.likelihood.kind + " behind a prefilter" * bool(model.stages)] += 1
        for name, feedback in (("LE", False), ("DFE", True)) * equalizers:
            test = samples[:50_000], symbols[:50_000]
            rates[name].append(best_ser(feedback, trellis.constellation.points, pilots, test))
    ideal_ser = float(np.mean(rates.pop("ideal")))
    ratios = {name: float(np.mean(values)) / ideal_ser for name, values in rates.items()}
    return ideal_ser, ratios, picks.most_common(1)[0][0]


def main() -> None:
    print("| Channel | Ideal SER | Pilots | `auto` | It picks | `linear` | DFE | LE |")
    print("|---|---|---|---|---|---|---|---|")
    names = [word for word in sys.argv[1:] if word != "--no-equalizers"]
    for name in names or SCENARIOS:
        for pilot_count in TRIALS:
            ideal, ratios, pick = measure(
                SCENARIOS[name], pilot_count, "--no-equalizers" not in sys.argv
            )
            rivals = " | ".join(
                f"{ratios.get(rival, np.nan):.2f}" for rival in ("linear", "DFE", "LE")
            )
            cells = [name, f"{ideal:.1e}", pilot_count, f"{ratios['auto']:.2f}", pick, rivals]
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
