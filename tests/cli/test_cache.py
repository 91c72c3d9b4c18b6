import os
import subprocess
import sys

MODEL = """
import jaxrare as rare

process, event, method = rare.RandomWalk(rare.Pareto(2.0), 1), rare.Final() > 2, rare.Crude()
"""


def test_a_truncated_entry_is_replaced(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    (model := tmp_path / "model.py").write_text(MODEL)

    def start():
        command = [sys.executable, "-m", "jaxrare", "run", model, "--samples", "1e4"]
        done = subprocess.run(command, env=environment | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True)
        assert done.returncode == 0 and b"Error reading" not in done.stderr

    start()
    (entry,) = tmp_path.glob("jaxrare/*draw_batch*")
    entry.write_bytes(entry.read_bytes()[:100])
    start()
    assert entry.stat().st_size > 100
