import os

import rig


def test_node_postgres(site):
    report = rig.execute(
        "node", "--test", "pg.test.js", cwd=os.environ["NODE_PROJECT"], env=site.environment()
    )
    assert "fail 0" in report
    assert site.stored("SELECT name, credit FROM company WHERE id = 2") == [("Silver Birch", 200)]
    assert site.stored("SELECT name FROM employee WHERE id > 4") == [("Eva",)]
