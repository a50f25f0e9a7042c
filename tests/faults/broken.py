"""Deliberate bugs. The fault runs' checker must catch each of BUGS, and a named test each of PRIVACY_BUGS."""

import dataclasses

import numpy as np

from aliquot.privacy.randomness import Randomness
from aliquot_client.connection import CoordinatorConnection
from faults.steps import replace


def send_before_commit():
    """Harmless until an upload is cut. Then the site draws again, and only the wire shows the first."""

    def wrap(store):
        def send_first(ledger, job, table, result):
            CoordinatorConnection(ledger.home).upload(bytes.fromhex(result.drawn.receipt), result.chunks)
            store(ledger, job, table, result)

        return send_first

    replace("aliquot_client.daemon.drawing:_store", wrap)


def acknowledge_without_storing():
    def wrap(store):
        stores = iter([lambda *_: True])
        return lambda *arguments: next(stores, store)(*arguments)

    replace("aliquot_server.store.contributions:store", wrap)


def pool_twice():
    replace("aliquot_server.studies.editions:usable", lambda usable: lambda stored: usable(stored) * 2)


def release_twice():
    def wrap(finish):
        def stay_closing(connection, holder, **values):
            return finish(
                connection, holder, **values | ({"phase": "closing"} if values.get("version") == 1 else {})
            )

        return stay_closing

    replace("aliquot_server.store.rounds:finish_closing", wrap)


def never_close():
    replace("aliquot_server.store.rounds:unclaimed", lambda _: lambda _: [])


def open_proposals_at_once():
    def wrap(propose):
        return lambda curator, *arguments, **options: curator.open(*arguments, **options)

    replace("aliquot_server.curator:Curator.propose", wrap)


def _name_of(bug):
    return bug.__name__.replace("_", "-")


BUGS = {
    _name_of(bug): bug
    for bug in (
        send_before_commit,
        acknowledge_without_storing,
        pool_twice,
        release_twice,
        never_close,
        open_proposals_at_once,
    )
}
PRIVACY_BUGS = {}
"""From a name to the function that plants the bug, and the test that must then fail."""

_CHARGED = "client/test_charged_noise.py::"
_HINTED = _CHARGED + "test_rounds_with_hints_add_up_to_what_was_charged"
_COUNTS = "client/test_counts.py::"
_RANDOMNESS = "common/privacy/test_randomness.py::"


def caught_by(test):
    return lambda bug: PRIVACY_BUGS.setdefault(_name_of(bug), (bug, test))[0]


def _always(target, result):
    replace(target, lambda _: lambda *_: result)


def _change_real_scale(change):
    replace(
        "aliquot.privacy.randomness:_add_exact_noise",
        lambda add: lambda law, values, scale: add(law, values, change(law, scale)),
    )


class _Halving:
    """Stands between a mechanism and its randomness."""

    def __init__(self, randomness):
        self._randomness, self.generator = randomness, randomness.generator

    def add_gaussian(self, values, *, sensitivity, scale):
        return self._randomness.add_gaussian(values, sensitivity=sensitivity, scale=scale / 2)

    def add_laplace(self, values, *, sensitivity, scale):
        return self._randomness.add_laplace(values, sensitivity=sensitivity, scale=scale / 2)


def _halve_noise_of(target):
    """`target` takes its randomness as its last argument."""
    replace(target, lambda original: lambda *given: original(*given[:-1], _Halving(given[-1])))


@caught_by(_CHARGED + "test_with_an_exact_count_the_noise_is_what_was_charged[table]")
def daemon_adds_no_noise():
    class Silent(Randomness):
        def add_gaussian(self, values, **_):
            return values

    replace("aliquot_client.daemon.drawing:Randomness", lambda _: lambda: Silent())


@caught_by(_RANDOMNESS + "test_real_noise_keeps_its_scale_however_large")
def gaussian_scale_capped():
    _change_real_scale(lambda law, scale: min(scale, 10_000) if law == "gaussian" else scale)


@caught_by(_RANDOMNESS + "test_the_generator_is_keyed_by_256_bits_from_the_system")
def generator_key_of_32_bits():
    replace("aliquot.privacy.randomness:keyed_generator", lambda keyed: lambda key: keyed(key % 2**32))


@caught_by("client/test_schedule.py::test_nothing_crosses_the_wire_from_reading_to_the_reply_time[failure]")
def daemon_calls_when_reading_fails():
    def wrap(pause):
        def call_first(ledger, *rest):
            CoordinatorConnection(ledger.home).poll("", 0, lambda: False)
            pause(ledger, *rest)

        return call_first

    replace("aliquot_client.daemon.drawing:pause_table", wrap)


@caught_by(_RANDOMNESS + "test_noise_has_its_law_and_not_half_or_twice_the_scale[real-gaussian]")
def real_gaussian_noise_halved():
    _change_real_scale(lambda law, scale: scale / 2 if law == "gaussian" else scale)


@caught_by(_RANDOMNESS + "test_noise_has_its_law_and_not_half_or_twice_the_scale[real-laplace]")
def real_laplace_noise_halved():
    _change_real_scale(lambda law, scale: scale / 2 if law == "laplace" else scale)


@caught_by(_CHARGED + "test_with_an_exact_count_the_noise_is_what_was_charged[table]")
def histogram_noise_halved():
    _halve_noise_of("aliquot.samplers.table.measure:Histograms.noisy_counts")


@caught_by(_CHARGED + "test_with_an_exact_count_the_noise_is_what_was_charged[table]")
def moment_noise_halved():
    _halve_noise_of("aliquot.samplers.table.measure:Moments.noisy_means")


@caught_by(_CHARGED + "test_with_a_private_count_the_noise_covers_replacing_adding_and_removing[linear]")
def count_noise_halved():
    _halve_noise_of("aliquot.samplers.table.sampler:noisy_count")


@caught_by(_HINTED + "[means-private]")
def table_mean_noise_halved():
    _halve_noise_of("aliquot.samplers.table.means:Means.release")


@caught_by(_HINTED + "[follow-up-private]")
def question_noise_halved():
    _halve_noise_of("aliquot.samplers.table.questions.sampler:noisy_sum")


@caught_by(_HINTED + "[follow-up-private]")
def question_count_noise_halved():
    _halve_noise_of("aliquot.samplers.table.questions.sampler:noisy_count")


@caught_by(_HINTED + "[questions-private]")
def pool_spends_the_questions_share():
    _always("aliquot.samplers.table.budget:question_share", 0.0)


@caught_by("common/samplers/table/test_structure.py::test_a_row_is_translated_alone")
def tied_gap_filled_from_other_rows():
    def wrap(from_real):
        return lambda study, rows: from_real(study, np.where(np.isnan(rows), rows[0], rows))

    replace("aliquot.samplers.table.measured_study:MeasuredStudy.from_real", wrap)


@caught_by(_CHARGED + "test_with_an_exact_count_the_noise_is_what_was_charged[gaussian-known]")
def mean_noise_halved():
    _halve_noise_of("aliquot.samplers.gaussian.truncation:Ball.noisy_mean")


@caught_by("statistical/test_gaussian_audits.py::test_half_the_noise_on_a_second_moment_is_caught[1.0-True]")
def second_moment_noise_halved():
    _halve_noise_of("aliquot.samplers.gaussian.preconditioner:SecondMoment.estimate")


@caught_by(
    "statistical/test_moments_and_counts.py::test_half_the_noise_on_a_release_is_caught[moments-1.0-True]"
)
def clipped_moments_noise_halved():
    _halve_noise_of("aliquot.samplers.gaussian.moments.meter:MomentRelease.release")


@caught_by(
    "statistical/test_moments_and_counts.py::test_half_the_noise_on_the_counts_is_caught[1-0.0-1.0-True]"
)
def product_counts_noise_halved():
    _halve_noise_of("aliquot.samplers.product.noise:CountNoise.release")


@caught_by("common/privacy/test_stable_mode.py::test_audit[1.0-True]")
def stable_mode_noise_halved():
    _halve_noise_of("aliquot.privacy.stable_mode:StableModes.release")


@caught_by("common/privacy/test_eigenvalue.py::test_audit[1.0-True]")
def eigenvalue_noise_halved():
    _halve_noise_of("aliquot.privacy.eigenvalue:EigenvalueTest.passes")


@caught_by("statistical/test_product_audit.py::test_the_pilots_noise_passes_and_fails_when_halved")
def product_pilot_noise_halved():
    _halve_noise_of("aliquot.samplers.product.pilot:CountNoise.release")


@caught_by(
    "statistical/test_product_audit.py::test_the_whole_sampler_passes_and_fails_without_clipping[0.01-300]"
)
def urn_counts_not_clipped():
    def wrap(draw):
        def unclipped(urns, *given):
            return draw(dataclasses.replace(urns, low=0 * urns.low, high=0 * urns.high + urns.size), *given)

        return unclipped

    replace("aliquot.privacy.urn:Urns.draw", wrap)


@caught_by("common/tables/test_patient_isolation.py::test_many_patients_with_ties_and_copies_in_any_order")
def first_row_of_a_patient_kept():
    replace(
        "aliquot.tables.parse.by_patient:Grouping.by_lot",
        lambda _: lambda grouping, rows: grouping.least(rows, grouping.order),
    )


@caught_by("common/privacy/test_mixing.py::test_each_curve_agrees_with_dp_accounting")
def mixing_hides_half_the_shift():
    def wrap(shifted):
        return lambda mixing, epsilon: shifted(dataclasses.replace(mixing, shift=mixing.shift / 2), epsilon)

    replace("aliquot.privacy.mixing:Mixing.shifted", wrap)


@caught_by("client/test_holds.py::test_the_list_applies_at_every_read_and_pauses_the_table_if_it_is_gone")
def opt_outs_ignored():
    replace("aliquot.tables.opt_outs:OptOuts.holds", lambda holds: lambda *given: holds(*given) & False)


@caught_by("client/test_holds.py::test_a_discarded_sample_is_never_drawn_again_or_refunded")
def sample_not_held_after_a_change():
    _always("aliquot_client.holds:_has_changed", False)


@caught_by("client/test_budget.py::test_three_tenths_fit_exactly_and_the_least_more_does_not")
def spend_not_recorded():
    _always("aliquot_client.ledger.spends:pay_for", None)


@caught_by(_CHARGED + "test_with_an_exact_count_the_noise_is_what_was_charged[table]")
def half_the_cost_charged():
    def wrap(pay_for):
        return lambda ledger, drawn: pay_for(ledger, drawn.model_copy(update={"epsilon": drawn.epsilon / 2}))

    replace("aliquot_client.ledger.spends:pay_for", wrap)


@caught_by("client/test_sharing.py::test_queries_on_one_database_share_unless_declared_separate")
def budget_not_shared():
    replace("aliquot_client.ledger.spends:sharing_budget", lambda _: lambda ledger, name: [name])


@caught_by("client/test_gaussian_accounting.py::test_a_study_that_is_not_gaussian_private_is_refused_unread")
def linear_spend_in_a_gaussian_budget():
    def wrap(holds):
        return lambda budget, total: holds(budget, total) or (total.mu is None and total.fits(budget.whole))

    replace("aliquot_client.accounting:Budget.holds", wrap)


@caught_by(_COUNTS + "test_each_round_has_its_own_count_which_sets_the_rows_out")
def exact_count_sent():
    _always("aliquot_client.counts:is_exact", True)


@caught_by(_CHARGED + "test_with_a_private_count_the_noise_covers_replacing_adding_and_removing[linear]")
def exact_count_sent_as_private():
    replace("aliquot.samplers.table.sampler:noisy_count", lambda _: lambda count, *_: count)


@caught_by(_COUNTS + "test_all_rounds_state_the_first_exact_count")
def exact_count_is_a_live_feed():
    _always("aliquot_client.counts:first_stated", None)


@caught_by(_COUNTS + "test_approving_again_renews_an_expired_approval")
def approval_never_expires():
    def wrap(check):
        return lambda ledger, request, table: (
            None if request.decision == "approved" else check(ledger, request, table)
        )

    replace("aliquot_client.authorisation:_check_approval", wrap)
