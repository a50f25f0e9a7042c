from support.site import small_study


def test_status_warns_of_day_numbers_in_a_table_added_without_the_study(site, fake):
    site.file.write_text("age,dob\n" + "50,3653\n" * 200)
    site.add(auto=False)
    assert "origin" not in site.ok("status").out
    fake.offer(
        small_study(columns=[{"name": "dob", "type": "date", "min": "1920-01-01", "max": "2024-12-31"}])
    )
    site.once()
    status = site.ok("status")
    assert "There are numbers in 'dob'" in " ".join((status.out + status.err).split())
