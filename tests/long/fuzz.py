"""make fuzz: each target under atheris, for a bounded time. A finding is left in a crash-* file."""

import subprocess
import sys
import tempfile
from pathlib import Path

import atheris
import click


def fuzz_one(name, seconds, seed):
    with atheris.instrument_imports(include=["client", "diskserver", "fsserver", "protocol"]):
        from client.shell.language.declaration import all_commands
        from tests.fuzzing import targets
        from tests.fuzzing.seeds import SEEDS

        all_commands()
    with tempfile.TemporaryDirectory() as corpus:
        for index, data in enumerate(SEEDS[name]):
            Path(corpus, str(index)).write_bytes(data)
        limits = [f"-max_total_time={seconds}", f"-seed={seed}", "-timeout=30", "-max_len=600"]
        atheris.Setup(
            [name, corpus, *limits, "-verbosity=0", "-print_final_stats=1"], getattr(targets, name)
        )
        atheris.Fuzz()


@click.command()
@click.option("--seconds", default=30, show_default=True, help="For each target.")
@click.option("--seed", default=1, show_default=True)
@click.argument("target", required=False)
def main(seconds, seed, target):
    if target:
        fuzz_one(target, seconds, seed)
    from tests.fuzzing.seeds import SEEDS

    failed = False
    for name in SEEDS:
        command = [
            sys.executable,
            "-m",
            __spec__.name,
            f"--seconds={seconds}",
            f"--seed={seed}",
            name,
        ]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if result.returncode:
            failed = True
            print(f"{name}: FAILED\n{result.stdout[-4000:]}{result.stderr[-1500:]}")
        else:
            runs = result.stderr.partition("number_of_executed_units:")[2].split()[0]
            print(f"{name}: {runs} inputs, no finding", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
