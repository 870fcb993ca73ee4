//! The builder against a real catalog. What its SQL returns through the proxy is tried in `tests/`.

use super::*;
use crate::catalog::Catalog;
use crate::policy::Policy;
use crate::sandbox::Postgres;

const SCHEMA: &str = r#"
    CREATE TABLE shelf (room int, place int, label text, PRIMARY KEY (room, place));
    CREATE TABLE author (id int PRIMARY KEY, first text, last text, mentor int, year int, born date);
    CREATE TABLE book (
        id int PRIMARY KEY, title text, author_id int REFERENCES author, editor int, room int, place int,
        "Odd.Name" text, FOREIGN KEY (room, place) REFERENCES shelf);
    CREATE SCHEMA annex;
    CREATE TABLE annex.book (id int);
    INSERT INTO shelf VALUES (1, 1, 'top'), (1, 2, 'low');
    INSERT INTO author VALUES (1, 'Ann', 'Ash', NULL, 5, '1950-01-01'), (2, 'Bo', 'Beck', 1, 6, '1980-01-01');
    INSERT INTO book VALUES (1, 'Air', 2, 1, 1, 2, 'odd'), (2, 'Ice', 2, NULL, 1, 1, NULL);"#;

const POLICY: &str = r#"
    version = 1
    [users]
    reader = { id = 1, role = "reader" }
    keeper = { id = 2, role = "keeper" }
    [roles.keeper]
    rights = ["bypass"]
    [tables]
    book = {}
    author = {}
    [roles.reader.tables]
    book = { read = "all" }
    [dictionary.tables]
    volume = "book"
    [dictionary.fields]
    "book.writer" = "author_id"
    "author.fullName" = "first || ' last ' || author.last -- a comment"
    "author.age" = "2000 - extract(year from born)::int + year"
    "author.latest" = "(SELECT title FROM book WHERE author_id = author.id ORDER BY id DESC LIMIT 1)"
    "author.eldest" = "(SELECT min(author.born) FROM author)"
    [dictionary.links]
    "book.editor" = "author"
    "author.teacher" = { table = "author", on = "teacher.id = author.mentor" }"#;

async fn library() -> (tokio_postgres::Client, Policy, Catalog) {
    let client = Postgres::shared()
        .create_database()
        .await
        .unwrap()
        .connect()
        .await
        .unwrap();
    client.batch_execute(SCHEMA).await.unwrap();
    let catalog = Catalog::load(&client).await.unwrap();
    (client, Policy::parse(POLICY).unwrap(), catalog)
}

fn whole(policy: &Policy, catalog: &Catalog) -> Dictionary {
    Dictionary::new(policy, catalog, &policy.users["keeper"])
}

#[tokio::test]
async fn paths_follow_keys_links_and_other_names() {
    let (client, policy, catalog) = library().await;
    let json = serde_json::to_string(&whole(&policy, &catalog)).unwrap();
    let dictionary = serde_json::from_str(&json).unwrap();
    for (path, wanted) in [
        ("author_id.first", "Bo"),
        ("WRITER.Last", "Beck"),
        ("editor.first", "Ann"),
        ("place.label", "low"),
        ("\"Odd.Name\"", "odd"),
        ("writer.teacher.fullName", "Ann last Ash"),
        ("writer.age", "26"),
        ("writer.latest", "Ice"),
        ("writer.eldest", "1950-01-01"),
        ("editor.(author->teacher).first", "Bo"),
        ("editor.( volume -> editor ).title", "Air"),
    ] {
        let mut query = SearchEngine::new();
        query.add_field(Function::CastToVarchar.of(&format!("volume.{path}")));
        query.add_criterion(Criterion::new("book.id", Comparison::Equals, 1));
        let sql = query.sql(Statement::Select, &dictionary).unwrap();
        assert_eq!(
            client
                .query_one(&sql, &[])
                .await
                .expect(&sql)
                .get::<_, &str>(0),
            wanted,
            "{sql}"
        );
    }
}

#[tokio::test]
async fn equal_prefixes_share_a_join() {
    let (_client, policy, catalog) = library().await;
    let mut query = SearchEngine::new();
    query
        .add_field("book.author_id.first")
        .add_field("annex.book.id")
        .add_field("volume:writer.last")
        .add_field("book.editor.id");
    assert_eq!(
        query
            .outline(Statement::Select, &whole(&policy, &catalog))
            .unwrap(),
        "select a1.first,a2.id,a1.last,a3.id from book a0 inner join author a1 on a1.id = a0.author_id \
         left join author a3 on a3.id = a0.editor cross join annex.book a2"
    );
}

#[tokio::test]
async fn a_bad_path_says_what_is_wrong() {
    let (_client, policy, catalog) = library().await;
    let dictionary = whole(&policy, &catalog);
    for (path, wanted) in [
        (
            "bok.id",
            "no such table (did you mean book?): bok not found!",
        ),
        (
            "book.writer.lirst",
            "no such field (did you mean first or last?): author.lirst not found!",
        ),
        ("book.title.id", "book.title is not a key"),
        ("author.teacher", "is a link"),
        ("book", "does not end in"),
        (
            "shelf.(book->editor).id",
            "book.editor leads to author, not to shelf",
        ),
        ("book..id", "is not a path"),
        ("book.(author.id", "is not a path"),
        ("", "is not a path"),
        (
            &format!("author{}.id", ".teacher".repeat(200)),
            "at most 100 tables",
        ),
    ] {
        let error = SearchEngine::new()
            .add_field(path)
            .sql(Statement::Select, &dictionary)
            .unwrap_err();
        assert!(error.message.contains(wanted), "{path}: {error}");
    }
}

#[tokio::test]
async fn a_user_learns_the_policy_only_of_tables_within_reach() {
    let (_client, policy, catalog) = library().await;
    let json = serde_json::to_string(&Dictionary::new(&policy, &catalog, &policy.users["reader"]))
        .unwrap();
    assert!(json.contains("writer") && json.contains("mentor"));
    assert!(!json.contains("fullName") && !json.contains("teacher"));
}

#[tokio::test]
async fn priorities_make_brackets() {
    let (_client, policy, catalog) = library().await;
    let dictionary = whole(&policy, &catalog);
    for (criteria, wanted) in [
        ("or0", "(x)"),
        ("or0 and0 and0", "(x or x and x)"),
        ("and0 or1 or1", "(x and (x or x))"),
        ("or1 and1 and0", "((x or x) and x)"),
        ("or1 and1 or2 and2", "((x or x) and (x or x))"),
        ("and0 or1 and2 and2", "(x and (x or (x and x)))"),
        ("or1 and1 and0 or1 and1", "((x or x) and x and (x or x))"),
        ("or2 and1 and0", "((x or x) and x)"),
        ("notand0 and0", "(not (x and x))"),
        ("or0 notand0 and0 or0", "(x or not (x and x) and x)"),
        ("and0 notor0 notor0 or0", "(not (not (x and x or x) or x))"),
        ("notor0 and1 and1", "(not (x or (x and x)))"),
    ] {
        let mut query = SearchEngine::new();
        for criterion in criteria.split(' ') {
            let (next, priority) = criterion.split_at(criterion.len() - 1);
            let criterion =
                Criterion::new("book.id", Comparison::Equals, 1).then(next.parse().unwrap());
            query.add_criterion(criterion.priority(priority.parse().unwrap()));
        }
        let sql = query
            .outline(Statement::Delete, &dictionary)
            .unwrap()
            .replace("a0.id = ?", "x");
        assert_eq!(
            sql,
            format!("delete from book a0 where {wanted}"),
            "{criteria}"
        );
    }
}

#[test]
fn spellings_are_loose() {
    for written in [
        "Equals",
        "equals",
        "OperatorEquals",
        "OperatorEqual",
        " OPERATOREQUALS ",
        "==",
    ] {
        assert_eq!(written.parse(), Ok(Comparison::Equals));
    }
    assert_eq!("FuncWDay".parse(), Ok(Function::WDay));
    assert_eq!("OperatorNotOr".parse(), Ok(RowOperator::NotOr));
    assert!(
        "Equls"
            .parse::<Comparison>()
            .unwrap_err()
            .message
            .contains("there are Equals, NotEquals")
    );
}
