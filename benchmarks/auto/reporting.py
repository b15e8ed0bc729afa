"""Lines that are printed as soon as they are known, and the file that keeps the peers' results."""

import json

import numpy as np


def line(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells):
    line(*cells)
    line(*["---"] * len(cells))


def for_a_success(costs, is_solved):
    """The cost of all runs, failed ones included, for each that is solved."""
    return np.sum(costs, dtype=float) / np.sum(is_solved) if np.any(is_solved) else np.inf


def count(is_solved):
    return f"{np.sum(is_solved)}/{len(is_solved)}"


def figure(value):
    return "-" if not np.isfinite(value) else f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ratio(ours, theirs):
    return f"{figure(ours / theirs)}×" if np.isfinite([ours, theirs]).all() else "-"


def mean_ratio(pairs):
    """The geometric mean of ours over theirs, where both are finite."""
    logs = [np.log(ours / theirs) for ours, theirs in pairs if np.isfinite([ours, theirs]).all()]
    return f"{figure(np.exp(np.mean(logs)))}× on {len(logs)}" if logs else "-"


def kept(path, key, measure):
    """What `measure()` returns, from the JSON file at `path` if it is there. None keeps nothing."""

    def read():
        return json.loads(path.read_text()) if path.exists() else {}

    if path is None:
        return measure()
    if key not in read():
        found = measure()
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(read() | {key: found}, indent=1))
        partial.replace(path)
    return read()[key]
