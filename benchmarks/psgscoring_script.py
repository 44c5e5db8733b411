"""Run the bare psgscoring on one EDF file without stages, as a peer for timing.

Usage: python benchmarks/psgscoring_script.py NIGHT.edf
"""

import os
import sys


def breathing_events(path: str, hypnogram: list[str] | None = None) -> list[dict]:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # ONNX Runtime would otherwise report to Microsoft.
    import mne
    from psgscoring import run_pneumo_analysis
    from psgscoring.polygraphy import polygraphy_hypnogram_from_raw

    raw = mne.io.read_raw_edf(path, preload=True, verbose="error")
    hypnogram = hypnogram or polygraphy_hypnogram_from_raw(raw)[0]
    return run_pneumo_analysis(raw, hypnogram, scoring_profile="aasm_v3_rec")["respiratory"]["events"]


if __name__ == "__main__":
    print(len(breathing_events(sys.argv[1])), "apneas and hypopneas")
