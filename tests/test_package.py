import os
import pickle
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from rocvx import RocvxError
from rocvx.__main__ import main
from tests.test_docs import BLOCK

ROOT = Path(__file__).parent.parent


def python(*arguments, executable=sys.executable, **options):
    done = subprocess.run(
        [executable, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_importing_is_silent_and_loads_nothing_optional():
    script = (
        "import sys, cvxpy, pandas; before = set(sys.modules); import rocvx\n"
        "optional = {'matplotlib', 'joblib', 'tqdm', 'sklearn', 'narwhals'}\n"
        "assert not optional & (set(sys.modules) - before)"
    )
    done = python("-c", script)
    assert done.stdout == done.stderr == ""


def test_every_error_can_come_back_from_a_worker_process():
    kinds = [RocvxError]
    for kind in kinds:
        kinds += kind.__subclasses__()
        error = pickle.loads(pickle.dumps(kind("the cause")))
        assert type(error) is kind and str(error) == "the cause"
    assert len(kinds) > 1


def test_the_demo_shows_cost_beside_risk(capsys):
    main()
    text = capsys.readouterr().out
    lines = [line for line in text.splitlines() if "optimal" in line]
    assert len(lines) == 10 and all("%" in line for line in lines)
    assert int(re.findall(r"needs (\d+)% less", text)[0]) >= 20


def test_the_wheel_runs_the_readme_in_a_clean_environment(tmp_path):
    pytest.importorskip("build")
    source = tmp_path / "source"
    shutil.copytree(ROOT / "rocvx", source / "rocvx", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    python("-m", "build", "--wheel", "--outdir", tmp_path, source)
    [wheel] = tmp_path.glob("*.whl")
    assert "rocvx/py.typed" in zipfile.ZipFile(wheel).namelist()
    python("-m", "venv", "--without-pip", tmp_path / "clean")
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONPATH"} | {"MPLBACKEND": "Agg"}
    scripts = "Scripts" if os.name == "nt" else "bin"
    clean = {
        "executable": tmp_path / "clean" / scripts / "python",
        "cwd": tmp_path,
        "env": environment,
    }
    install = "install", "--quiet", "--no-compile", wheel
    python("-m", "pip", "--python", clean["executable"], *install, cwd=tmp_path, env=environment)
    code, output = BLOCK.findall((ROOT / "README.md").read_text("utf-8"))[0]
    assert python("-c", code, **clean).stdout == output
