import rig


def jdbc(site, task, user="ines", port=None):
    """The lines that Tasks.java prints."""
    url = f"jdbc:postgresql://{rig.HOST}:{port or site.proxy.port}/{site.name}"
    return rig.execute("java", "-Dfile.encoding=UTF-8", "Tasks", task, url, user, rig.PASSWORD).splitlines()


def test_metadata_is_what_a_direct_connection_gives(site, server):
    direct = jdbc(site, "metadata", rig.OWNER, server.port)
    assert any("employee_by_company" in line for line in direct)
    assert jdbc(site, "metadata") == direct


def test_a_statement_stays_right_once_it_is_prepared(site):
    assert jdbc(site, "reads") == ["Alder|100.00", "Birch|null"] * 4


def test_fetches_in_parts(site):
    assert jdbc(site, "fetchInParts") == ["Åse", "Bo", "Britt"]


def test_batches(site):
    assert jdbc(site, "batches") == ["[1, 1, 0]", "42501", "300"]
    assert site.stored("SELECT name FROM company ORDER BY id") == [("Firm 1",), ("Firm 2",), ("Cedar",)]
    assert site.stored("SELECT count(*) FROM employee") == [(304,)]


def test_generated_keys(site):
    printed = jdbc(site, "generatedKeys")
    added = site.stored("SELECT id, name FROM company WHERE id > 3 ORDER BY id")
    assert len(added) == 8
    assert printed == [f"{key}|{name}" for key, name in added]


def test_an_updatable_result_keeps_a_masked_cell(site):
    assert jdbc(site, "updateInPlace") == ["Silver Birch|null"]
    assert site.stored("SELECT name, credit FROM company WHERE id = 2") == [("Silver Birch", 200)]


def test_session_settings_and_a_timeout(site):
    assert jdbc(site, "session") == ["true", "public", "57014", "2"]
