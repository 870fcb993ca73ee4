//! The same bytes get the same replies from the proxy as from Postgres.

use super::pool_of_one;
use super::wire::*;
use crate::support::Proxy;

/// What to send, and the kinds of reply to wait for after it.
type Turn = (Vec<Vec<u8>>, &'static str);

const MEMO: &str = "SELECT body FROM memo WHERE id = $1";
const SHIP: &str = "INSERT INTO shipment (id, agent_id, office_id) VALUES ($1, 1, 100)";
const RESTORE: &str = "DELETE FROM memo WHERE id > 2; DELETE FROM shipment WHERE id > 8";

async fn converse(mut wire: Wire, turns: &[Turn], piece: usize) -> Vec<String> {
    let mut replies = Vec::new();
    for (messages, awaited) in turns {
        for bytes in messages.concat().chunks(piece) {
            wire.send(bytes).await;
            tokio::task::yield_now().await;
        }
        for last in awaited.bytes() {
            replies.extend(wire.until(last).await);
        }
    }
    wire.ask(&[sync()]).await;
    wire.ask(&[query("ROLLBACK")]).await;
    replies
}

/// Each runs often enough to reach a shared lane, and also with its bytes in small pieces.
async fn assert_like_postgres(proxy: &Proxy, conversations: &[Vec<Turn>]) {
    let direct = proxy.direct().await;
    for turns in conversations {
        let expected = converse(Wire::past(proxy).await, turns, usize::MAX).await;
        for piece in [1, 7, usize::MAX, usize::MAX, usize::MAX, usize::MAX] {
            direct.batch_execute(RESTORE).await.unwrap();
            let sent = String::from_utf8_lossy(&turns[0].0.concat()).into_owned();
            assert_eq!(
                converse(Wire::to(proxy, "ida").await, turns, piece).await,
                expected,
                "{sent:?}, in pieces of {piece}"
            );
        }
        direct.batch_execute(RESTORE).await.unwrap();
    }
}

fn queries(texts: &[&str]) -> Vec<Turn> {
    texts.iter().map(|text| (vec![query(text)], "Z")).collect()
}

#[tokio::test]
async fn simple_queries() {
    let conversations = [
        queries(&["", ";;", "/* nothing */", "SELECT 1;", "SELECT $1"]),
        queries(&[
            "SELECT 1; INSERT INTO memo VALUES (3, 'x'); SELECT 1/0; SELECT 2",
            "SELECT count(*) FROM memo",
        ]),
        queries(&[
            "INSERT INTO memo VALUES (3, 'x'); SELEC",
            "SELECT count(*) FROM memo",
        ]),
        queries(&[
            "BEGIN; INSERT INTO memo VALUES (3, 'x'); COMMIT; SELECT 1/0",
            "SELECT count(*) FROM memo",
        ]),
        queries(&[
            "INSERT INTO memo VALUES (3, 'x'); BEGIN",
            "ROLLBACK",
            "SELECT count(*) FROM memo",
        ]),
        queries(&["SET LOCAL work_mem = '9MB'; SHOW work_mem", "SHOW work_mem"]),
        queries(&[
            "DECLARE c CURSOR FOR SELECT id FROM memo ORDER BY id; FETCH c",
            "FETCH c",
        ]),
        queries(&[
            "PREPARE p (int) AS SELECT $1 + 1; EXECUTE p (1)",
            "EXECUTE p (2)",
            "PREPARE p AS SELECT 1",
            "DEALLOCATE p",
            "EXECUTE p (3)",
        ]),
        queries(&[
            "PREPARE p AS INSERT INTO shipment (id, agent_id) VALUES ($1, 1)",
            "EXECUTE p (9)",
            "EXECUTE p (9)",
            "EXECUTE p",
        ]),
    ];
    assert_like_postgres(&pool_of_one().await, &conversations).await;
}

#[tokio::test]
async fn transactions() {
    let conversations = [
        queries(&[
            "BEGIN",
            "BEGIN",
            "COMMIT",
            "COMMIT",
            "START TRANSACTION",
            "END",
            "BEGIN",
            "ABORT",
        ]),
        queries(&[
            "BEGIN", "SELEC", "SELECT 1", "SELEC", "", "BEGIN", "COMMIT", "SELECT 1",
        ]),
        queries(&[
            "BEGIN",
            "COMMIT AND CHAIN",
            "SELECT 1/0",
            "ROLLBACK AND CHAIN",
            "SELECT 1",
            "COMMIT",
        ]),
        queries(&[
            "BEGIN",
            "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE",
            "SHOW transaction_isolation",
            "COMMIT",
        ]),
        queries(&[
            "BEGIN READ ONLY",
            "INSERT INTO memo VALUES (3, 'x')",
            "ROLLBACK",
        ]),
        queries(&[
            "BEGIN",
            "SAVEPOINT a",
            "SELECT * FROM nowhere",
            "RELEASE a",
            "ROLLBACK TO a; SELECT 1",
            "COMMIT",
        ]),
        queries(&["BEGIN", "DISCARD ALL", "ROLLBACK", "DISCARD ALL"]),
        vec![(
            vec![
                parse("", "BEGIN"),
                run("", &[]),
                parse("", SHIP),
                run("", &["9"]),
                parse("", "COMMIT"),
                run("", &[]),
                run("missing", &[]),
                sync(),
                query("SELECT id FROM shipment WHERE id = 9"),
            ],
            "ZZ",
        )],
        vec![(
            vec![
                parse("b", "BEGIN"),
                describe("Sb"),
                bind("", "b", &[]),
                describe("P"),
                execute("", 0),
                sync(),
                parse("", "SELEC"),
                sync(),
                parse("", "SELECT 1"),
                sync(),
                parse("", "COMMIT"),
                run("", &[]),
                sync(),
            ],
            "ZZZZ",
        )],
    ];
    assert_like_postgres(&pool_of_one().await, &conversations).await;
}

#[tokio::test]
async fn pipelines() {
    let conversations = [
        vec![(vec![sync(), flush(), sync()], "ZZ")],
        vec![(
            vec![
                parse("", ""),
                describe("S"),
                bind("", "", &[]),
                describe("P"),
                execute("", 0),
                sync(),
            ],
            "Z",
        )],
        vec![(
            vec![
                parse("", MEMO),
                bind("", "", &["1"]),
                describe("P"),
                execute("", 0),
                sync(),
                run("", &["2"]),
                sync(),
                run("", &["x"]),
                sync(),
                run("", &[]),
                sync(),
            ],
            "ZZZZ",
        )],
        vec![
            (vec![parse("", MEMO), describe("S"), flush()], "T"),
            (vec![run("", &["1"]), flush()], "C"),
            (vec![sync()], "Z"),
        ],
        vec![(
            vec![
                parse("", MEMO),
                run("", &["1"]),
                parse("", "SELECT name FROM port ORDER BY 1"),
                run("", &[]),
                describe("P"),
                sync(),
            ],
            "Z",
        )],
        vec![(
            vec![
                parse("", SHIP),
                run("", &["9"]),
                run("", &["9"]),
                parse("s", MEMO),
                close("Ss"),
                sync(),
                run("s", &["1"]),
                sync(),
                query("SELECT id FROM shipment WHERE id = 9"),
            ],
            "ZZZ",
        )],
        vec![(
            vec![parse("", "SELECT nothing"), sync(), run("", &[]), sync()],
            "ZZ",
        )],
        vec![(
            vec![
                parse("", MEMO),
                sync(),
                query("SELECT 1"),
                run("", &["1"]),
                sync(),
            ],
            "ZZZ",
        )],
        vec![(
            vec![parse("", MEMO), run("", &["1"]), query("SELECT 2"), sync()],
            "ZZ",
        )],
        // Postgres skips a Query that follows an error, and never answers it.
        vec![
            (vec![query("BEGIN; SAVEPOINT p")], "Z"),
            (
                vec![parse("", SHIP), run("", &["1"]), query("RELEASE p")],
                "E",
            ),
            (vec![sync()], "Z"),
        ],
    ];
    assert_like_postgres(&pool_of_one().await, &conversations).await;
}

#[tokio::test]
async fn statements_and_portals() {
    let returning = "UPDATE shipment SET price = price WHERE id < 3 RETURNING cargo, price";
    let conversations = [
        vec![(
            vec![
                parse("s", MEMO),
                sync(),
                parse("s", MEMO),
                sync(),
                describe("Ss"),
                run("s", &["2"]),
                sync(),
                run("s", &["1"]),
                sync(),
            ],
            "ZZZZ",
        )],
        vec![(
            vec![
                parse("s", MEMO),
                sync(),
                query("DEALLOCATE s"),
                parse("s", "SELECT 7"),
                run("s", &[]),
                sync(),
                query("EXECUTE s"),
                query("DEALLOCATE nothing"),
            ],
            "ZZZZZ",
        )],
        vec![(
            vec![
                close("Snothing"),
                close("Pnothing"),
                describe("Snothing"),
                sync(),
                describe("Pnothing"),
                sync(),
                execute("nothing", 0),
                sync(),
            ],
            "ZZZ",
        )],
        vec![(
            vec![
                parse("s", SHIP),
                describe("Ss"),
                bind("", "s", &["9"]),
                describe("P"),
                execute("", 1),
                sync(),
            ],
            "Z",
        )],
        vec![(
            vec![
                parse("s", returning),
                describe("Ss"),
                bind("p", "s", &[]),
                describe("Pp"),
                execute("p", 1),
                execute("p", 0),
                sync(),
            ],
            "Z",
        )],
        vec![(
            vec![
                query("BEGIN"),
                parse("", "SELECT id FROM memo ORDER BY id"),
                bind("a", "", &[]),
                bind("b", "", &[]),
                execute("a", 1),
                sync(),
                execute("b", 0),
                execute("a", 5),
                close("Pa"),
                execute("a", 1),
                sync(),
            ],
            "ZZZ",
        )],
        vec![(
            vec![
                query("BEGIN; DECLARE c CURSOR FOR SELECT id FROM memo ORDER BY id"),
                describe("Pc"),
                execute("c", 1),
                sync(),
            ],
            "ZZ",
        )],
        vec![(
            vec![
                query("PREPARE p (bigint) AS SELECT body FROM memo WHERE id = $1"),
                describe("Sp"),
                run("p", &["1"]),
                parse("", "EXECUTE p (2)"),
                bind("", "", &[]),
                describe("P"),
                execute("", 0),
                sync(),
            ],
            "ZZ",
        )],
    ];
    assert_like_postgres(&pool_of_one().await, &conversations).await;
}

#[tokio::test]
async fn copy_both_ways_in_both_protocols() {
    let (data, done) = (
        |text: &str| message(b'd', &[text.as_bytes()]),
        || message(b'c', &[]),
    );
    let mut conversations = Vec::new();
    for (sql, row, check) in [
        (
            "COPY memo FROM STDIN",
            "3\tthird\n",
            "SELECT count(*) FROM memo",
        ),
        (
            "COPY shipment (id, agent_id) FROM STDIN",
            "9\t1\n",
            "SELECT count(*) FROM shipment WHERE id > 8",
        ),
    ] {
        for (start, end) in [
            (vec![query(sql)], vec![]),
            (vec![parse("", sql), run("", &[]), sync()], vec![sync()]),
        ] {
            for middle in [
                vec![data(&row[..2]), flush(), data(&row[2..]), done()],
                vec![data(row), message(b'f', &[b"no\0"])],
                vec![data("x\ty\n"), data(row), done()],
            ] {
                conversations.push(vec![
                    (start.clone(), "G"),
                    ([middle, end.clone()].concat(), "Z"),
                    (vec![query(check)], "Z"),
                ]);
            }
        }
    }
    conversations.push(vec![(
        vec![
            query("COPY memo TO STDOUT"),
            parse("", "COPY (SELECT 1) TO STDOUT"),
            run("", &[]),
            sync(),
        ],
        "ZZ",
    )]);
    conversations.push(vec![
        (
            vec![query(
                "SELECT 1; COPY memo FROM STDIN; SELECT count(*) FROM memo",
            )],
            "G",
        ),
        (vec![data("3\tx\n"), done()], "Z"),
    ]);
    conversations.push(vec![(vec![data("stray"), done(), query("SELECT 1")], "Z")]);
    assert_like_postgres(&pool_of_one().await, &conversations).await;
}

#[tokio::test]
async fn settings_are_reported_when_postgres_reports_them() {
    let conversations = [
        queries(&[
            "SET TimeZone = 'Asia/Tokyo'",
            "BEGIN",
            "SET DateStyle = German",
            "SAVEPOINT a",
            "SET TimeZone = 'Cuba'",
            "ROLLBACK TO a",
            "COMMIT",
            "RESET ALL",
        ]),
        queries(&[
            "BEGIN",
            "SET LOCAL application_name = 'x'",
            "COMMIT",
            "SET TimeZone = 'Nowhere/Land'",
            "SET LOCAL TimeZone = 'Cuba'",
        ]),
        queries(&[
            "SELECT set_config('IntervalStyle', 'iso_8601', false)",
            "SELECT interval '1 day'",
            "DISCARD ALL",
            "SELECT interval '1 day'",
        ]),
    ];
    assert_like_postgres(&pool_of_one().await, &conversations).await;
}

#[tokio::test]
async fn the_proxys_own_replies_keep_their_place() {
    let proxy = pool_of_one().await;
    let mut wire = Wire::to(&proxy, "ida").await;
    let own = |sql| [parse("", sql), run("", &[])].concat();
    let pipeline = [
        own("SELECT 1 FROM pg_sleep(0.05)"),
        own("SHOW turnstile.bypass_netserver"),
        own("SELECT 2"),
        own("SELECT turnstile.next_id('memo')"),
        own("SELECT * FROM wage"),
        own("SELECT 3"),
        sync(),
    ];
    assert_eq!(
        wire.results(&pipeline).await,
        ["D 1", "D off", "D 2", "D 100", "E 42501"]
    );
}

#[tokio::test]
async fn a_refusal_fails_the_transaction_as_an_error_does() {
    let proxy = pool_of_one().await;
    let mut wire = Wire::to(&proxy, "ida").await;
    wire.ask(&[query("BEGIN; INSERT INTO memo VALUES (3, 'x')")])
        .await;
    assert_eq!(
        wire.ask(&[query("SELECT * FROM wage")]).await,
        ["E 42501", "Z E"]
    );
    assert_eq!(
        wire.ask(&[query("SELECT * FROM wage")]).await,
        ["E 25P02", "Z E"]
    );
    assert_eq!(wire.ask(&[query("COMMIT")]).await, ["C ROLLBACK", "Z I"]);
    let pipeline = [
        parse("", "INSERT INTO memo VALUES (3, 'x')"),
        run("", &[]),
        parse("", "DROP TABLE memo"),
        sync(),
    ];
    assert_eq!(
        wire.ask(&pipeline).await,
        ["1", "2", "C INSERT 0 1", "E 42501", "Z I"]
    );
    assert_eq!(
        wire.results(&[query("SELECT count(*) FROM memo")]).await,
        ["D 2"]
    );
}

#[tokio::test]
async fn protocol_3_2_is_spoken_and_anything_newer_negotiated_down() {
    let proxy = pool_of_one().await;
    let negotiations = |wire: &Wire| {
        wire.greeting
            .iter()
            .filter(|line| line.starts_with("v "))
            .cloned()
            .collect::<Vec<_>>()
    };
    let current = Wire::with(&proxy, "ida", VERSION_3 + 2, &[]).await;
    assert_eq!((negotiations(&current).len(), current.key.len()), (0, 36));
    let mut future = Wire::with(&proxy, "ida", VERSION_3 + 9, &[("_pq_.x", "1")]).await;
    assert_eq!(
        negotiations(&future),
        [format!("v 0003000200000001{}00", hex::encode("_pq_.x"))]
    );
    assert_eq!(future.results(&[query("SELECT 1")]).await, ["D 1"]);
    assert_eq!(Wire::to(&proxy, "ida").await.key.len(), 8);
}
