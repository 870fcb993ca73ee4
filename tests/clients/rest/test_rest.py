"""The REST API and single sign-on on the demo's database, with a real browser and identity provider."""

import base64
import json
import os
import shlex
import subprocess
import urllib.request
from dataclasses import dataclass
from pathlib import Path

import psycopg
import pytest

import rig

SCHEMA = Path(__file__).parents[3] / "schema"
SCRIPTS = Path(os.environ["NODE_PROJECT"])


@dataclass
class Demo:
    url: str
    proxy: rig.Turnstile

    def call(self, path, method="GET", data=None):
        login = base64.b64encode(f"sara:{rig.PASSWORD}".encode()).decode()
        url = f"{self.url}/api/v1/{path}".replace(" ", "%20")
        request = urllib.request.Request(url, data, {"Authorization": f"Basic {login}"}, method=method)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
            return json.load(reply) if "json" in reply.headers["Content-Type"] else reply.read()


@pytest.fixture(scope="module")
def issuer():
    port = rig.unused_port()
    with subprocess.Popen(
        ["node", SCRIPTS / "provider.js", str(port)], stdout=subprocess.PIPE, text=True
    ) as provider:
        try:
            assert "listening\n" in provider.stdout
            yield f"http://{rig.HOST}:{port}"
        finally:
            provider.kill()


@pytest.fixture(scope="module")
def site(server, issuer):
    direct_url = server.create_database("crm")
    with psycopg.connect(direct_url) as db:
        db.execute((SCHEMA / "crm.sql").read_text() + (SCHEMA / "data.sql").read_text())
    proxy = rig.Turnstile(direct_url, server.data.parent)
    proxy.environment |= {"TURNSTILE_OIDC_ISSUER": issuer, "TURNSTILE_OIDC_CLIENT_ID": "turnstile"}
    proxy.set_up((SCHEMA / "policy.toml").read_text(), ["sara", "admin"])
    try:
        proxy.serve()
        yield Demo(f"http://{rig.HOST}:{proxy.http_port}", proxy)
    finally:
        proxy.kill()


@pytest.fixture
def fresh_rows():
    """These tests share the demo's rows, and the one that scrambles them comes last."""


def browse(*arguments):
    return rig.execute("node", SCRIPTS / "browser.js", *arguments)


def test_superoffices_urls_work_on_the_demo(site):
    listed = site.call("contact/?$select=nameDepartment, category, postAddress___city, code&$top=2")["value"]
    assert len(listed) == 2
    assert all(isinstance(row[name], str) for row in listed for name in ("category", "postAddress___city"))
    found = site.call("contact/?$select=name, department&$filter=name begins 'S'&$orderby=name&$top=2")[
        "value"
    ]
    assert all(row["name"].startswith("S") for row in found)
    assert site.call("project/1")["ProjectType"]["Value"] == "Upgrade"
    assert site.call("Lists/Category/1") in site.call("Lists/Category")
    for related in ("Persons", "Sales", "Projects", "Appointments", "Tickets"):
        assert site.call(f"Contact/1/{related}")["value"], related
    assert site.call("Archive/Dynamic?$select=ticket.title,ticket.cust_id.company.name")["value"]

    picture = site.call("Product/1/Image?ifBlank=SrNoPhoto")
    assert site.call("Project/1/Image?ifBlank=2") == picture
    assert site.call("Person/2/Image", "POST", picture) >= 1000
    assert site.call("person/2/image") == picture


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
def test_signing_in_through_the_browser_ends_in_a_psql_query(site, server, host):
    redirect = f"http://{host}:0/desktop-callback/"
    command = [site.proxy.binary, "login", "--no-browser", "--api", site.url, "--redirect", redirect]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as login:
        try:
            link = next(line.strip() for line in login.stderr if "http://" in line)
            assert all(
                part in link for part in ("code_challenge_method=S256", "nonce=", "response_mode=form_post")
            )
            assert "return to the terminal" in browse("sign-in", link, "sara")
            ticket, advice = login.stdout.read().strip(), login.stderr.read()
            assert login.wait() == 0, advice
        finally:
            login.kill()
    program, *arguments = shlex.split(advice.splitlines()[-1])
    assert ticket in arguments
    query = ["-wAtc", "SELECT count(*) FROM sale"]
    count = rig.execute(server.programs / program, *arguments, *query, env=rig.clean_environment())
    assert int(count) == site.call("Sale/$count")
    assert ticket not in site.proxy.log.read_text()


def test_the_explorer_makes_a_call_with_no_network(site):
    shown = browse("explore", site.url, "sara", rig.PASSWORD, SCRIPTS / "explorer.png")
    assert json.loads(shown) == site.call("Sale/1")


def test_schemathesis_gets_no_server_error_and_only_documented_replies(site, tmp_path):
    checks = "not_a_server_error,content_type_conformance,response_schema_conformance"
    options = ["--checks", checks, "--seed", "1", "--phases", "fuzzing", "--max-examples", "5"]
    command = [
        "schemathesis",
        "run",
        f"{site.url}/api/v1/openapi.json",
        "--auth",
        f"admin:{rig.PASSWORD}",
        *options,
    ]
    # A change to these tables could remove the user who makes the calls.
    command += ["--exclude-path-regex", "(?i)associate|role", "--suppress-health-check", "all"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-8000:]
