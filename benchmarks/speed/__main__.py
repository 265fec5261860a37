"""Time the likelihood beside NumPy and, if it can be imported, LeakageLib, on the same files.

    python -m benchmarks.speed [PART ...] [--largest EVENTS] [--no-peer]

Needs the calibration pack. Simulated files are kept in benchmarks/output/speed; those of 10^8
events take 7 GB. The scaling part reads memory from /proc, so it needs Linux.
"""

import argparse
import logging
from functools import partial
from pathlib import Path

from benchmarks.speed import campaigns, comparison, peer, scaling, spectra
from threeml_ixpe.resources import thread_count


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "parts",
        nargs="*",
        help="evaluations, memory-bound, fit, spectra, bins, observations, start-up, scaling",
    )
    parser.add_argument("--largest", type=float, default=1e8, help="events, for the scaling")
    parser.add_argument("--no-peer", action="store_true", help="leave LeakageLib out")
    arguments = parser.parse_args()
    parts = {
        "evaluations": comparison.evaluations,
        "memory-bound": comparison.memory_bound,
        "fit": comparison.files_to_errors,
        "spectra": spectra.joint_spectra,
        "bins": campaigns.time_bins,
        "observations": campaigns.observations,
        "start-up": scaling.start_up,
        "scaling": partial(scaling.scaling, largest=arguments.largest),
    }
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"no such part: {', '.join(unknown)}")
    with_peer = peer.is_available() and not arguments.no_peer
    logging.getLogger("astromodels").setLevel(logging.ERROR)
    print(f"{thread_count()} threads; LeakageLib is {'' if with_peer else 'not '}run")
    for name in arguments.parts or parts:
        print()
        parts[name](Path(__file__).parents[1] / "output" / "speed", with_peer)


if __name__ == "__main__":
    main()
