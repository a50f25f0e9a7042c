import numpy as np

from aliquot.rows import gather
from aliquot.tables import ReadOptions, read_rows, settle
from aliquot_server.simulation.demo_cohort import cohort_study, simulate_population
from aliquot_server.simulation.demo_sources import write_fhir, write_omop


def expected_rows(people):
    """The demo's study, worked out one patient at a time."""
    for patient in range(len(people.ids)):
        days = {name: events.days[events.patients == patient] for name, events in people.events.items()}
        index = min([*days["celecoxib"], *days["diclofenac"]], default=None)
        if index is None or index - people.first_days[patient] < 365 or (days["bleed"] <= index).any():
            continue
        age = np.datetime64(int(index), "D").item().year - people.birth_years[patient]
        end = min(index + 365, people.last_days[patient])
        pressures = people.events["systolic"].values[people.events["systolic"].patients == patient]
        latest = max((day for day in days["systolic"] if index - 365 <= day <= index), default=None)
        if age >= 35:
            yield [
                age,
                people.is_male[patient],
                index in days["celecoxib"],
                (days["ulcer"] <= index).any(),
                any(index - 365 <= day < index for day in days["aspirin"]),
                np.nan if latest is None else pressures[days["systolic"] == latest].mean().round(),
                (days["bleed"] <= end).any(),
                min([end, *days["bleed"]]) - index,
            ]


def test_one_population_gives_the_same_rows_as_omop_and_as_fhir(tmp_path):
    people, study = simulate_population(np.random.default_rng(1), 300), cohort_study()
    write_omop(people, tmp_path / "omop")
    write_fhir(people, tmp_path / "fhir", packed=True)
    expected = np.array(list(expected_rows(people)), float)
    assert len(expected) > 200
    for model in ("omop", "fhir"):
        source = settle(str(tmp_path / model), ReadOptions(), study)
        assert (source.data_model, source.patients) == (model, 300)
        with read_rows(study, source) as rows:
            found = gather(rows, len(study.columns))
        np.testing.assert_array_equal(*(each[np.lexsort(each.T)] for each in (found, expected)))
