import pytest


@pytest.mark.full
def test_status_names_a_key_that_cannot_apply_to_an_offered_study(site, fake, tmp_path):
    (mapping := tmp_path / "local.toml").write_text("[columns.died]\nfactor = 2\n")
    site.add("--mapping", mapping, auto=False)
    assert "has factor" not in site.says("status")
    site.answer(fake)
    assert "For study stroke: The mapping's entry for 'died' has factor" in site.says("status")
