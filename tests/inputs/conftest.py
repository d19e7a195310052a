"""These tests compare the arrays that would be tested, so they replace the test itself."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest

import fmct_jax as fmct
from fmct_jax.analysis import api
from fmct_jax.analysis.running import testing
from fmct_jax.cli import main


def fields(study):
    return study._asdict() | {"space": study.space}


@pytest.fixture
def seen(monkeypatch):
    seen = SimpleNamespace()

    def record(plans, _):
        view, ones = plans[0].view, np.ones(len(plans))
        seen.study = (view.evening.uneven if view.evening else view).study
        return fmct.CoordinateTest(ones, ones / 2, 0 * ones, None, ones, ones[:, None])

    monkeypatch.setattr(testing, "run_test", record)
    monkeypatch.setattr(api, "permanova_beside", lambda study, plans, _: np.ones(len(plans)))
    return seen


@pytest.fixture
def call(seen):
    def call(x, y=None, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            report = fmct.analyze(0, x, y, **options)
        return SimpleNamespace(
            **fields(seen.study), report=report, text=" ".join(str(report).split())
        )

    return call


@pytest.fixture
def command(seen, tmp_path, monkeypatch, capsys):
    """Frames and strings among the inputs are saved as CSV. A refusal raises `ValueError`."""
    monkeypatch.chdir(tmp_path)

    def command(*inputs, options="", index=False):
        files = []
        for name, content in zip(("x.csv", "y.csv"), inputs, strict=False):
            if not isinstance(content, str):
                content = content.to_csv(index=index)
            if "\n" in content:
                (tmp_path / name).write_text(content, "utf-8")
            files.append(name if "\n" in content else content)
        status = main(["test", *files, "--space=euclidean", *options.split()])
        out, err = capsys.readouterr()
        if status:
            assert status == 2
            raise ValueError(err)
        return SimpleNamespace(**fields(seen.study), text=" ".join(out.split()))

    return command
