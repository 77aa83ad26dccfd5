import io
import json
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import openpyxl
import pandas as pd
import pytest

import structest as st
from structest.reports import html, plots
from tests.toys import Normal, TwoStage, instrumented_sample

AWKWARD = '=1+1 <script>alert("x")</script> 50% of $a_{$ & \\input|b'


class Page(HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_fits_stand_side_by_side_and_a_failed_one_shows_no_numbers(fit, flat_fit, failed_fit):
    table = st.table({"One": fit, "Flat": flat_fit, "Failed": failed_fit}, stars=True)
    rows = {row[0]: k for k, row in enumerate(table.rows)}
    a, se = fit.params["a"], fit.standard_errors()["a"]
    assert table.rows[rows["a"]][1] == f"{a:#.3g}***"
    assert table.rows[rows["a"] + 1][1] == f"({se:#.3g})"
    assert table.rows[rows["twin"] + 1][1:] == ["(fixed)", "(not identified)", ""]
    assert table.rows[rows["a"]][3] == "" and table.rows[-1][3] == "NOT CONVERGED"


def test_spreadsheets_keep_every_digit(fit, tmp_path):
    table = st.table([fit, fit], parameters=["b", "a"])
    for name, read in (("t.csv", pd.read_csv), ("t.xlsx", pd.read_excel)):
        back = read(table.save(tmp_path / name), index_col=0)
        assert list(back.index[:2]) == ["b", "a"]
        assert float(back.loc["b", "(2)"]) == pytest.approx(fit.params["b"], rel=1e-14)
        assert back.loc["a", "(1) se"] == pytest.approx(fit.standard_errors()["a"], rel=1e-14)
    with pytest.raises(st.StorageError, match="already exists"):
        table.save(tmp_path / "t.csv")
    with pytest.raises(st.SpecificationError, match='Did you mean ".xlsx"'):
        table.save(tmp_path / "t.xls")


def test_labels_stay_text_in_every_format(fit):
    table = st.table({AWKWARD: fit}, labels={"a": AWKWARD, "b": "[1] σ\nnext"})
    page = Page(table._repr_html_())
    assert "script" not in page.tags and page.text.count(AWKWARD) == 2
    sheet = openpyxl.load_workbook(io.BytesIO(table.excel())).active
    assert [(sheet[c].value, sheet[c].data_type) for c in ("B1", "A2")] == [(AWKWARD, "s")] * 2
    assert pd.read_csv(io.StringIO(table.csv())).iloc[0, 0] == f"'{AWKWARD}"
    latex = table.latex().replace(r"\allowbreak{}", "")
    assert r"50\% of \$a\_\{\$ \& \textbackslash{}input\textbar{}b" in latex
    assert r"{[}1{]} $\sigma$ next" in latex
    lines = table.markdown().splitlines()[:-2]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in lines} == {3}
    assert "<script" not in table.markdown()


def test_any_frame_becomes_a_table(fit):
    effects = fit.counterfactual("no_b", by="side")
    table = st.table(effects, labels={"no_b": "No slope"})
    back = pd.read_csv(io.StringIO(table.csv()))
    assert set(back.scenario) == {"No slope"}
    np.testing.assert_allclose(back.difference, effects.difference)
    assert st.table(fit.covariance()).rows[1][0] == "a"


def test_effects_are_compact_with_their_status_as_notes(flat_fit):
    with pytest.warns(st.IdentificationWarning):
        table = st.table(flat_fit.counterfactual(["no_b", "more_x"], by="side", outcomes="mean"))
    assert table.rows[0] == [
        "scenario",
        "outcome",
        "side",
        "baseline",
        "difference",
        "95% interval",
        "",
    ]
    assert [row[0] for row in table.rows[1:]] == ["no_b", "", "more_x", ""]
    assert table.rows[1][-2:] == ["", "[1]"] and table.note == "[1] Not identified."


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 12])
def test_tables_compile_and_fit_the_page(fit, tmp_path, points):
    greek = "".join(map(chr, [*range(0x391, 0x3A2), *range(0x3A3, 0x3AA), *range(0x3AC, 0x3CF)]))
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(70, 14))).add_prefix(
        "a_long_heading_"
    )
    tables = [
        st.table({AWKWARD: fit}, labels={"a": greek, "b": "x ≥ 2, β₀ " + "W" * 60}, stars=True),
        st.table([fit] * 9),
        st.table(fit.counterfactual(st.Scenario(AWKWARD * 3, bonus=1.0), by="side")),
        st.table(wide.rename(index="row {} of many".format)),
    ]
    head = (
        rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs,longtable}}\begin{{document}}"
    )
    text = "\n\n".join([head, *(table.latex() for table in tables), r"\end{document}"])
    (tmp_path / "paper.tex").write_text(text, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_a_fit_shows_in_a_notebook(fit, failed_fit):
    assert f"{fit.params['sigma']:.3f}" in Page(fit._repr_html_()).text
    assert "NOT CONVERGED" in Page(failed_fit._repr_html_()).text


def test_the_report_is_self_contained_and_keeps_labels_as_text(fit, survey, tmp_path):
    data = Normal().read(survey.assign(side=survey.side.replace("left", AWKWARD)))
    scenario = st.Scenario(AWKWARD, bonus=1.0)
    path = st.report(
        replace(fit, data=data), tmp_path / "r.html", scenarios=scenario, by="side", title=AWKWARD
    )
    page = Page(path.read_text())
    assert page.tags.count("img") == 4 and "script" not in page.tags
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert page.text.count(AWKWARD) > 5 and "incomplete" not in page.text
    with pytest.raises(st.StorageError, match="already exists"):
        st.report(fit, path)


def test_a_failed_fit_gets_a_report_without_results(failed_fit, tmp_path):
    text = Page(st.report(failed_fit, tmp_path / "r.html").read_text()).text
    assert "NOT CONVERGED" in text and "Policies" not in text and "97.5%" not in text


def test_a_failing_part_is_named_and_the_rest_is_written(tmp_path):
    class Broken(TwoStage):
        def diagnostics(self, params, data):
            raise KeyError("age")

    with pytest.warns(UserWarning, match="part \"Fit\" is incomplete. KeyError: 'age'"):
        path = st.report(st.gmm(Broken(), instrumented_sample()), tmp_path / "r.html")
    text = Page(path.read_text()).text
    assert "Hansen's J" in text and "Sensitivity" in text and "KeyError" in text


def test_the_effects_plot_draws_the_intervals(fit):
    effects = fit.counterfactual(["baseline", "more_x"], outcomes="mean")
    (segment,) = plots.effects_figure(effects).axes[0].collections[0].get_segments()
    assert list(segment[:, 0]) == list(effects.loc[1, ["difference_lower", "difference_upper"]])


@pytest.fixture
def specification(tmp_path, monkeypatch):
    """Write a specification of a toy model, which the commands can then build by name."""
    monkeypatch.setattr("structest.models.catalog.MODELS", {"normal": "", "model": ""})
    toys = {"normal": Normal, "model": TwoStage}
    monkeypatch.setattr("structest.models.catalog.model_class", toys.__getitem__)

    def write(name, frame, top="", estimator=""):
        frame.to_csv(tmp_path / "data.csv", index=False)
        text = (
            f'{top}\n[model]\nname = "{name}"\n[data]\nfile = "data.csv"\n[estimator]\n{estimator}'
        )
        (tmp_path / "spec.toml").write_text(text)
        return tmp_path / "spec.toml"

    return write


def test_the_commands_fit_then_run_scenarios_and_report(
    specification, command, fit, survey, tmp_path
):
    spec, run = specification("normal", survey, 'scenarios = ["more_x"]'), tmp_path / "run"
    assert command("fit", spec, "--out", run)[0] == 0
    assert pd.read_csv(run / "counterfactuals.csv").difference[0] == pytest.approx(fit.params["b"])
    assert "more_x" in Page((run / "report.html").read_text()).text
    out = tmp_path / "effects.xlsx"
    status, printed = command("counterfactual", run, "more_x+bonus", "--by", "side", "--out", out)
    assert status == 0 and "95% interval" in printed
    assert pd.read_excel(out).difference[0] == pytest.approx(fit.params["b"] + 0.5)
    assert "already exists" in command("report", run)[1]
    assert 'Did you mean "bonus"' in command("report", run, "bonos", "--overwrite")[1]
    assert command("report", run, "bonus", "--overwrite")[0] == 0
    assert "bonus" in Page((run / "report.html").read_text()).text


def test_a_specification_declares_scenarios_that_the_saved_fit_keeps(
    specification, command, fit, survey, tmp_path
):
    declared = """[scenario.targeted]
covariates = { x = "old + 2 * (side == 'left')" }
[scenario.paid]
parameters = { a = "old + b" }
levers = { bonus = 1.0 }"""
    spec, run = specification("normal", survey, declared), tmp_path / "run"
    assert command("fit", spec, "--out", run)[0] == 0
    moved, b = 2 * (survey.side == "left").mean(), fit.params["b"]
    found = pd.read_csv(run / "counterfactuals.csv").query("outcome == 'mean'").difference
    assert list(found) == pytest.approx([moved * b, b + 1])
    out = tmp_path / "effects.csv"
    assert command("counterfactual", run, "targeted", "--against", "paid", "--out", out)[0] == 0
    assert pd.read_csv(out).difference[0] == pytest.approx(moved * b - b - 1)
    for wrong, named in (("old + bb", "bb"), ("open('x')", "scenario.paid")):
        spec = specification("normal", survey, declared.replace("old + b", wrong))
        status, printed = command("fit", spec, "--out", tmp_path / "wrong")
        assert status == 1 and named in printed and not (tmp_path / "wrong").exists()


@pytest.mark.slow
def test_bench_times_each_job(command):
    status, printed = command("bench", "evaluations", "learning", "--women", 20)
    lines = printed.splitlines()
    rows = np.array([line.split()[-2:] for line in (*lines[4:7], lines[-1])], float)
    assert status == 0 and "native kernel" in printed and lines[-1].startswith("learning")
    assert rows.shape == (4, 2) and rows.min() > 0 and rows[-1, 0] > rows[-1, 1]


def test_bench_refuses_a_job_that_it_lacks(command):
    status, printed = command("bench", "columbia")
    assert status == 1 and "colombia" in printed


def test_a_failing_report_never_loses_the_fit(specification, command, tmp_path, monkeypatch):
    monkeypatch.setattr(html.Report, "html", lambda self: 1 / 0)
    spec = specification("model", instrumented_sample(), estimator='weighting = "iterated"')
    with pytest.warns(UserWarning, match="The fit is saved, but its report failed"):
        assert command("fit", spec, "--out", tmp_path / "run")[0] == 0
    saved = json.loads((tmp_path / "run" / "result.json").read_text())
    assert saved["method"] == "gmm" and saved["converged"] and saved["objective"] > 0


def test_wrong_options_are_listed_before_any_fit(specification, command, survey, tmp_path):
    options = 'starts = "4"\nseed = -1\ncluster = 3\nmax_iteration = 5'
    status, printed = command(
        "fit", specification("normal", survey, "", options), "--out", tmp_path
    )
    assert status == 1 and "[estimator] has 4 problems" in printed
    assert "starts: Input should be a valid integer, not '4'" in printed
    spec = specification("normal", survey, 'scenarios = ["bonis"]')
    assert 'Did you mean "bonus"' in command("fit", spec, "--out", tmp_path)[1]
    assert not (tmp_path / "result.json").exists()
