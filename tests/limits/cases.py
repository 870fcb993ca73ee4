"""Inputs that can be made in any size."""

import base64
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from http.client import HTTPConnection

import psycopg

import rig
from sites import USER


class Refused(Exception):
    """With a SQLSTATE or an HTTP status."""


class Client(ExitStack):
    def __init__(self, proxy: rig.Turnstile) -> None:
        super().__init__()
        self.proxy = proxy
        self.db = psycopg.connect(rig.url(USER, [proxy.port], ""), autocommit=True, prepare_threshold=None)
        self.callback(self.db.close)

    def prepare(self, sql: str, name: str = "") -> None:
        result = self.db.pgconn.prepare(name.encode(), sql.encode())
        if code := result.error_field(psycopg.pq.DiagnosticField.SQLSTATE):
            raise Refused(code.decode())

    def request(self, method: str, path: str, body: str = "", kind: str = "application/json") -> None:
        login = base64.b64encode(f"{USER}:{rig.PASSWORD}".encode()).decode()
        headers = {"Authorization": f"Basic {login}", "Content-Type": kind}
        with closing(HTTPConnection(rig.HOST, self.proxy.http_port)) as http:
            # A refusal may come before all of the request has gone.
            with suppress(BrokenPipeError, ConnectionResetError):
                http.request(method, f"/api/v1/Item{path}".replace(" ", "+"), body, headers)
            reply = http.getresponse()
            if reply.status >= 400:
                raise Refused(reply.status)
            reply.read()


Send = Callable[[Client, int], object]
Text = Callable[[int], str]


@dataclass
class Case:
    name: str
    send: Send
    fits: int
    past: int = 0
    refusal: str = ""


def each(template: str, count: int, between: str = ", ") -> str:
    return between.join(template.replace("#", str(number)) for number in range(1, count + 1))


def nest(before: str, inner: str, after: str, depth: int) -> str:
    return before * depth + inner + after * depth


def run(sql: Text) -> Send:
    return lambda client, size: client.db.execute(f"BEGIN; {sql(size)}")


def parse(sql: Text) -> Send:
    """For statements that Postgres would take long to plan."""
    return lambda client, size: client.prepare(sql(size))


def script(source: Text) -> Send:
    return run(lambda size: f"DO LANGUAGE crmscript $${source(size)}$$")


def get(query: Text) -> Send:
    return lambda client, size: client.request("GET", f"?{query(size)}")


def patch(body: Text) -> Send:
    return lambda client, size: client.request("PATCH", "/0", body(size))


def named_statements(client: Client, count: int) -> None:
    for number in range(count):
        client.prepare(f"SELECT '{'x' * 10_000}'", f"s{number}")


WHERE = "SELECT id FROM item WHERE "
ROW = "(#, 0, NULL, 'a line of text about as long as a name or an address')"
SESSION = [
    Case("Bytes in a message", run(lambda n: f"{WHERE} body = '{'x' * n}'"), 60_000_000, 70_000_000, "54000"),
    Case("Named statements of 10 kB", named_statements, 1500, 2000, "54000"),
    Case("Settings", run(lambda n: each("SET app.s# = 1", n, "; ") + "; COMMIT"), 250, 300, "54000"),
    Case("Statements in a query", run(lambda n: each(f"{WHERE} id = #", n, "; ")), 10_000),
]
STATEMENT = [
    Case(
        "Rows in an INSERT",
        run(lambda n: f"INSERT INTO item VALUES {each(ROW, n)}"),
        100_000,
        500_000,
        "54000",
    ),
    Case(
        "Values in an IN list", run(lambda n: f"{WHERE} id IN ({each('#', n)})"), 200_000, 2_100_000, "54000"
    ),
    Case(
        "Conditions joined by OR",
        parse(lambda n: WHERE + each("id = #", n, " OR ")),
        20_000,
        300_000,
        "54000",
    ),
    Case("Terms in a sum", parse(lambda n: "SELECT " + each("#", n, " + ")), 1400, 100_000, "54001"),
    Case("Nested brackets", parse(lambda n: "SELECT " + nest("(", "1", ")", n)), 190, 1_000_000, "54001"),
    Case(
        "Nested subqueries",
        parse(lambda n: nest(f"{WHERE} id IN (", "SELECT 1", ")", n)),
        100,
        10_000,
        "54001",
    ),
    Case(
        "Nested CASE",
        parse(lambda n: "SELECT " + nest("CASE WHEN true THEN ", "1", " END", n)),
        190,
        10_000,
        "54001",
    ),
    Case(
        "Joins",
        parse(lambda n: "SELECT FROM item " + each("JOIN item t# ON t#.id = item.id", n, " ")),
        1000,
        1001,
        "54001",
    ),
    Case(
        "Branches of a UNION", parse(lambda n: each(f"{WHERE} id = #", n, " UNION ALL ")), 2000, 5002, "54001"
    ),
    Case(
        "Entries in a WITH",
        parse(lambda n: f"WITH {each('w# AS (TABLE item)', n)} TABLE w1"),
        2000,
        2001,
        "54001",
    ),
    Case("Columns", parse(lambda n: f"SELECT {each('id AS c#', n)} FROM item"), 1600, 1700, "54011"),
    Case(
        "Steps in a dot path",
        parse(lambda n: f"SELECT item{'.part_of' * n}.id FROM item"),
        60,
        10_000,
        "54001",
    ),
]
RECURSION = "Integer f(Integer n) { if (n == 0) return 0; return f(n - 1); }"
SCRIPT = [
    Case("Script: lines", script(lambda n: each("Integer v# = #;", n, "\n")), 30_000, 60_000, "54000"),
    Case(
        "Script: rounds",
        script(lambda n: f"for (Integer i = 0; i < {n}; i++) {{}}"),
        5_000_000,
        2**31 - 1,
        "54000",
    ),
    Case("Script: array elements", script(lambda n: f"Integer[{n}] all;"), 2_000_000, 2**31 - 1, "54000"),
    Case("Script: nested calls", script(lambda n: f"{RECURSION} f({n});"), 5000, 1_000_000, "54001"),
    Case(
        "Script: nested brackets",
        script(lambda n: f"Integer n = {nest('(', '1', ')', n)};"),
        90,
        100_000,
        "54001",
    ),
]
REPLACE = '{"op": "replace", "path": "/Body", "value": "#"}'
HTTP = [
    Case("HTTP: bytes in a body", patch(lambda n: f'{{"Body": "{"x" * n}"}}'), 8_000_000, 9_000_000, "413"),
    Case("HTTP: operations in a patch", patch(lambda n: f"[{each(REPLACE, n)}]"), 1000, 1001, "400"),
    Case("HTTP: bytes in a URL", get(lambda n: f"$filter=body eq '{'x' * n}'"), 60_000, 70_000, "414"),
    Case(
        "HTTP: tests in a filter", get(lambda n: f"$filter={each('id eq #', n, ' or ')}"), 1000, 1100, "400"
    ),
    Case(
        "HTTP: nested brackets", get(lambda n: f"$filter={nest('(', 'id eq 0', ')', n)}"), 30, 20_000, "400"
    ),
    Case("HTTP: steps in a path", get(lambda n: f"$select={'part_of/' * n}id"), 20, 5000, "400"),
]
ALL = [*SESSION, *STATEMENT, *SCRIPT, *HTTP]
