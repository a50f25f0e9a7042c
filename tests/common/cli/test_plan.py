"""`aliquot plan`, as a curator runs it."""

import pytest
import tomli_w

import aliquot as library
from aliquot.samplers import sampler_for
from aliquot.study import SAMPLER_NAMES
from aliquot_server.simulation.demo_data import demo_study
from support.cli import aliquot, aliquot_process
from support.gaussian import KNOWN, gaussian_study, moments_study
from support.product import flags_study
from support.studies import simple_study


@pytest.fixture
def save(tmp_path):
    def write(study):
        path = tmp_path / "study.toml"
        path.write_text(tomli_w.dumps(study.model_dump(exclude_defaults=True)))
        return path

    return write


@pytest.mark.parametrize("sampler", SAMPLER_NAMES)
def test_reports_the_librarys_plan_in_words_and_json(save, sampler):
    study = demo_study(sampler)
    expected, command = library.plan(study, 100_000), ("plan", save(study), "--rows", 100_000)
    report, words = aliquot(*command, "--json").json, " ".join(aliquot(*command).out.split())
    assert expected.rows_out > 0
    for key in ("rows_out", "min_rows", "paper_min_rows", "alpha", "batch_alpha"):
        assert report[key] == getattr(expected, key)
    assert report["forecast"]["effective_rows"] > 0
    assert f"gives {expected.rows_out:,} rows" in words
    assert (f"A site needs {expected.min_rows:,} rows in its table" in words) == (expected.min_rows > 1)
    for text in (sampler_for(study).summary, *expected.assumptions, "standard error of a proportion"):
        assert text in words


def test_explains_errors_smaller_than_the_effective_rows_imply(save):
    study = demo_study("table")
    forecast = sampler_for(study).forecast(study, [3000, 3000])
    words = " ".join(aliquot("plan", save(study), "--rows", "3000,3000").out.split())
    assert "count sampling and noise only" in words
    assert f"{(0.25 / forecast.marginal_effective_rows) ** 0.5:.2g} for the proportion" in words
    assert f"{forecast.effective_rows**-0.5:.2g} for the correlation" in words


def test_takes_several_sites_repeated_or_with_commas(save):
    study = flags_study(3)
    report = aliquot("plan", save(study), "--rows", "9000, 1e4", "--rows", "12_000,5", "--json").json
    yields = [library.plan(study, size).rows_out for size in (9_000, 10_000, 12_000, 5)]
    assert [site["rows_out"] for site in report["sites"]] == yields
    assert report["rows_out"] == report["forecast"]["rows"] == sum(yields)
    assert report["rows_in"] == 31_005
    assert report["advice"][0].startswith("Site 4: A site needs")


def test_says_what_to_change_when_there_are_no_rows(save):
    result = aliquot_process("plan", save(flags_study(3).replace(name="[bold]flags")), "--rows", 20)
    assert result.code == 0
    for text in ("Study [bold]flags", "gives no rows", "What to change", "Raise epsilon"):
        assert text in result.out


def test_warns_when_the_pool_would_be_mostly_noise(save):
    study = demo_study("table")
    warnings = sampler_for(study).forecast(study, [240, 230, 160, 100]).warnings
    words = " ".join(aliquot("plan", save(study), "--rows", "240,230,160,100").out.split())
    assert warnings
    assert all(warning in words for warning in warnings)


@pytest.mark.parametrize(
    "text", ["10,000", "12.000", "-5", "ten", "", "5,", "1.5e0", "1e99", "nan", "9" * 40]
)
def test_refuses_what_is_not_a_list_of_sizes(save, text):
    result = aliquot("plan", save(flags_study(3)), f"--rows={text}")
    assert result.code == 1
    assert "Commas separate sites" in result.err


def test_says_how_it_read_what_may_be_one_number(save):
    assert "read as 2 sites" in aliquot("plan", save(flags_study(3)), "--rows", "12,500").err


def test_refuses_a_study_that_its_sampler_cannot_take(save):
    result = aliquot("plan", save(demo_study("table").replace(sampler="product")), "--rows", 1_000)
    assert result.code == 1
    assert "'age' is not a boolean" in result.err


def test_says_what_an_older_site_would_give(save):
    study = gaussian_study(KNOWN, 10, radius=1.0)
    command = ("plan", save(study), "--rows", "30,2000")
    assert aliquot(*command, "--json").json["earlier_versions"] == [{"version": 1, "rows_out": 794}]
    assert "version 1 of the sampler. At these sizes that gives 794 rows" in " ".join(
        aliquot(*command).out.split()
    )


def test_says_where_alpha_is_simulated(save):
    command = ("plan", save(moments_study(2)), "--rows", "10,5000")
    assert aliquot(*command, "--json").json["alpha_is_simulated"]
    assert "rest on simulation, and are not proved" in aliquot(*command).out


@pytest.mark.parametrize(
    ("study", "rows", "able", "recommended"),
    [
        (moments_study(6), "20000,50", ["table", "gaussian", "gaussian-moments"], "gaussian-moments"),
        (moments_study(6), "600", ["table", "gaussian", "gaussian-moments"], "table"),
        (moments_study(6, None), "600", ["gaussian", "gaussian-moments"], None),
        (flags_study(3, delta=0.0, sampler="table"), "5000", ["product"], "product"),
        (
            simple_study(),
            "5000",
            ["table", "gaussian-known", "gaussian", "gaussian-moments"],
            "gaussian-known",
        ),
    ],
)
def test_compares_every_sampler_that_can_take_the_study(save, study, rows, able, recommended):
    command = ("plan", save(study), "--rows", rows, "--compare")
    report, words = aliquot(*command, "--json").json, " ".join(aliquot(*command).out.split())
    assert [each["sampler"] for each in report["candidates"]] == able
    assert {*able, *report["refused"]} == set(SAMPLER_NAMES)
    assert report["recommended"] == recommended
    assert (f"Use {recommended}" if recommended else "No sampler gives a row") in words
    for each in report["candidates"][1:]:
        plans = [library.plan(study.replace(sampler=each["sampler"]), int(size)) for size in rows.split(",")]
        assert each["rows_out"] == sum(plan.rows_out for plan in plans)


def test_a_comparison_refuses_a_study_that_no_sampler_can_take(save):
    result = aliquot("plan", save(moments_study(2, delta=0.0)), "--rows", 5_000, "--compare")
    assert result.code == 1
    assert "No sampler can take this study" in result.err
    assert "delta above 0" in result.err
