"""Run a contender in a process of its own, and read its times."""

import json
import queue
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

HERE = Path(__file__).parent
PEERS_HEAD = """
| workload | program | seconds | this / poquim | peak MB | log-likelihood less ours |
|---|---|--:|--:|--:|--:|"""


def measure(command, cap, patience):
    """Median seconds by stage, peak memory and the likelihood; or a word on why there are none."""
    lines, runs, started = queue.Queue(), [], None
    with tempfile.TemporaryFile("w+") as errors:
        try:
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
        except OSError:
            return "not installed"
        threading.Thread(
            target=lambda: [*map(lines.put, process.stdout), lines.put(None)], daemon=True
        ).start()
        verdict = None
        try:
            # The first line says that the data are loaded, and starts the clock.
            while (line := lines.get(timeout=cap if started else 120)) is not None:
                if line.startswith("{"):
                    started = started or time.monotonic()
                    runs += filter(None, [json.loads(line)])
                if runs and time.monotonic() - started > patience:
                    break
        except queue.Empty:
            verdict = f"over {cap:g} s"
        process.kill()
        process.wait()
        errors.seek(0)
        said = errors.read()
    if not runs:
        missing = "No module" in said or "no package" in said
        unsupported = said.partition("NotImplementedError: ")[2].strip()
        return verdict or ("not installed" if missing else unsupported or "it crashed")
    seconds = {
        stage: statistics.median(run["seconds"][stage] for run in runs)
        for stage in runs[0]["seconds"]
    }
    return {**runs[0], "seconds": seconds, "runs": len(runs)}


def measure_ours(name, formula, folder, runs, patience=60, option=None):
    command = python_command(sys.executable, name, formula, folder, runs, option)
    result = measure(command, 600, patience)
    if isinstance(result, str):
        sys.exit(f"poquim did not fit {formula}: {result}")
    return result


def python_command(python, name, formula, folder, runs, option=None):
    """`option` is the family or the correlation, for a contender that takes one."""
    arguments = [name, formula, folder / "data.parquet", str(runs), *filter(None, [option])]
    return [python, HERE / "contenders.py", *arguments]


def own_row(workload, ours):
    fit, whole = ours["seconds"].values()
    return f"| {workload} | poquim | {whole:.3g} (fit {fit:.3g}) | | {ours['megabytes']:.0f} | |"


def peer_row(workload, peer, result, ours):
    if isinstance(result, str):
        return f"| {workload} | {peer} | skipped: {result} | | | |"
    (seconds,), gap = result["seconds"].values(), result["loglik"] - ours["loglik"]
    ratio = seconds / ours["seconds"]["robust"]
    cells = f"{seconds:.3g} | {ratio:.1f} | {result['megabytes']:.0f} | {gap:+.3f}"
    return f"| {workload} | {peer} | {cells} |"
