import pytest

import rig


def psql(site, *commands, stdin=""):
    arguments = [f"--command={command}" for command in commands]
    return site.run("psql", "-XAtq", "-vON_ERROR_STOP=1", *arguments, stdin=stdin)


def test_select_shows_only_her_rows_and_cells(site):
    assert psql(site, "SELECT name, credit FROM company ORDER BY id") == "Alder|100.00\nBirch|\n"


@pytest.mark.parametrize(
    "command",
    [
        r"\d",
        r"\dt",
        r"\d company",
        r"\d+ company",
        r"\d employee",
        r"\d employee_by_company",
        r"\di",
        r"\ds",
        r"\dn",
        r"\dT+",
        r"\df turnstile.next_id",
        r"\dx",
        r"\l",
        r"\du",
    ],
)
def test_describes_as_a_direct_connection_does(site, command):
    direct = rig.execute(site.programs / "psql", "-X", f"--command={command}", site.direct_url)
    assert site.run("psql", "-X", f"--command={command}") == direct


def test_she_is_told_her_own_name(site):
    assert "ines" in psql(site, r"\conninfo")
    assert psql(site, "SELECT current_user") == "ines\n"


def test_copy_out(site):
    assert psql(site, r"\copy company (name, credit) to pstdout csv") == "Alder,100.00\nBirch,\n"
    assert psql(site, r"\copy (SELECT name FROM employee ORDER BY id) to pstdout") == "Åse\nBo\nBritt\n"


def test_copy_in(site):
    psql(site, r"\copy company (id, name, owner_id) from pstdin csv header", stdin="a,b,c\n7,Elm,1\n")
    psql(site, r"\copy employee (company_id, name) from pstdin", stdin="7\tEva\n")
    added = "SELECT c.name, e.name FROM company c JOIN employee e ON company_id = c.id WHERE c.id = 7"
    assert site.stored(added) == [("Elm", "Eva")]


def test_copy_in_with_one_row_out_of_reach_stores_none(site):
    with pytest.raises(RuntimeError, match="42501"):
        copy = r"\copy employee (company_id, name) from pstdin csv"
        psql(site, r"\set VERBOSITY verbose", copy, stdin="1,Eva\n3,Finn\n")
    assert site.stored("SELECT count(*) FROM employee") == [(4,)]


def test_a_script_that_fetches_in_parts_and_survives_an_error(site):
    script = r"""
        \set ON_ERROR_ROLLBACK on
        \set FETCH_COUNT 2
        BEGIN;
        SELECT * FROM salary;
        SELECT name FROM employee ORDER BY id;
        SELECT credit FROM company \gdesc
        COMMIT;
    """
    assert site.run("psql", "-XAtq", stdin=script) == "Åse\nBo\nBritt\ncredit|numeric(10,2)\n"
