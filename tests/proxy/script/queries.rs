//! What SearchEngine selects.

use turnstile::search::{
    Comparison, Criterion, Dictionary, Function, RowOperator, SearchEngine, Statement,
};

use super::*;
use crate::support::rows;

const IDS: &str = "se.addField('shipment.id'); se.addOrder('shipment.id', true);";

#[tokio::test]
async fn every_joined_table_is_secured_and_masked() {
    let proxy = SETUP.start().await;
    for (user, calls, wanted) in [
        ("ida", "se.addFields('Freight', 'id, margin, buyer.nameAndPort'); se.addOrder('shipment.id', false); se.setLimit(4);",
         "6||Alder/BGO 5||Cedar/BGO 3||Birch/TOS 2|20.00|Alder/BGO"),
        ("jon", "se.addFields('customer', 'name,(shipment->customer_id).id,(shipment->customer_id).margin');
                 se.addOrder('customer.(shipment->customer_id).id', true);", "Alder|1| Birch|3|30.00 Birch|4|40.00"),
        ("max", "se.addFields('shipment', 'id,customer_id.port.name'); se.addCriteria('shipment.id', 'gt', '5'); se.addOrder('shipment.id', true);",
         "6|Bergen 7| 8|"),
        ("max", "se.addField('shipment:customer_id.name'); se.addCriteria('shipment.id', 'gt', '6');", "Dogwood"),
        ("ida", "se.addFields('Cargo Item', 'order,Shipment.cargo'); se.addCriteria('Cargo Item.No', 'In', '3,4');", "crate of copper|copper"),
        ("ida", "se.addField('memo.id'); se.addField('port.code'); se.addOrder('port.code', true); se.addOrder('memo.id', true);", "1|BGO 2|BGO 1|TOS 2|TOS"),
    ] {
        assert_eq!(found(&proxy, user, calls).await, wanted, "{calls}");
    }
    run(&proxy, "ida", "se.addField('wage.amount'); se.execute();").fails(1, "wage");
    run(
        &proxy,
        "ida",
        "se.addField('shipment.crago'); se.execute();",
    )
    .fails(1, "(did you mean cargo?): shipment.crago not found!");
}

#[tokio::test]
async fn each_comparison_picks_its_rows() {
    let proxy = SETUP.start().await;
    for (criterion, wanted) in [
        ("'shipment.cargo', 'OperatorEquals', 'apples'", "1"),
        ("'shipment.cargo', 'Equals', 'Apples'", ""),
        ("'shipment.id', 'NotEquals', '2'", "1 3 5 6"),
        ("'shipment.price', 'lt', '200'", "1"),
        ("'shipment.price', 'lte', '200'", "1 2"),
        ("'shipment.loaded', 'Gt', '2031-01-10 13:30:00'", "6"),
        ("'shipment.loaded', 'Gte', '2031-01-10 13:30:00'", "5 6"),
        ("'shipment.margin', 'Is', ''", "3 5 6"),
        ("'shipment.margin', 'IsNot', 'null'", "1 2"),
        ("'shipment.margin', 'Equals', ''", "3 5 6"),
        ("'shipment.cargo', 'Like', '_PP%'", "1"),
        ("'shipment.cargo', 'NotLike', '%S'", "3 6"),
        (r"'shipment.cargo', 'Like', '%\\'", ""),
        (r"'shipment.cargo', 'Contains', '%_\\'", "6"),
        ("'shipment.cargo', 'NotContains', 'PP'", "2 5 6"),
        ("'shipment.price', 'Contains', '30'", "3"),
        ("'shipment.cargo', 'BeginsWith', 'B'", "2"),
        ("'shipment.cargo', 'EndsWith', 'ES'", "1 5"),
        ("'shipment.cargo', 'BeginsWith', '_'", ""),
        ("'shipment.id', 'In', '1, 4,5'", "1 5"),
        ("'shipment.id', 'NotIn', '1,5'", "2 3 6"),
        ("'shipment.id', 'In', ''", ""),
        (
            r#"'shipment.cargo', 'In', "'a,b', 'copper', bricks""#,
            "2 3",
        ),
        (r#"'shipment.cargo', 'Equals', "\\' or true --ø""#, ""),
        (
            "'shipment.cargo', 'FuncUpper', 'Equals', 'COPPER', 'And', 0",
            "3",
        ),
        ("'shipment.sealed', 'Equals', '1', 'and'", "2"),
    ] {
        assert_eq!(
            found(
                &proxy,
                "ida",
                &format!("{IDS} se.addCriteria({criterion});")
            )
            .await,
            wanted,
            "{criterion}"
        );
    }
}

#[tokio::test]
async fn fields_are_compared_with_fields() {
    let proxy = SETUP.start().await;
    for (comparison, wanted) in [
        (
            "'shipment.customer_id', 'NotEquals', 'shipment.agent_id'",
            "6",
        ),
        (
            "'shipment.cargo', '', 'BeginsWith', 'shipment.cargo', 'upper'",
            "1 2 3 5 6",
        ),
        (
            "'shipment.price', '', 'Contains', 'shipment.agent_id', ''",
            "1",
        ),
        (
            "'shipment.office_id', 'NotContains', 'shipment.agent_id'",
            "3 5 6",
        ),
        ("'shipment.id', 'EndsWith', 'shipment.customer_id'", "1"),
        ("'shipment.id', 'Like', 'shipment.agent_id'", "1"),
        ("'shipment.id', 'In', 'customer.id'", "1 2 3"),
        ("'shipment.id', 'NotIn', 'memo.id'", "3 5 6"),
        ("'shipment.margin', 'Is', 'shipment.margin'", "1 2 3 5 6"),
    ] {
        assert_eq!(
            found(
                &proxy,
                "ida",
                &format!("{IDS} se.addComparison({comparison}, 'And', 0);")
            )
            .await,
            wanted,
            "{comparison}"
        );
    }
}

#[tokio::test]
async fn row_operators_join_a_criterion_to_the_next() {
    let proxy = SETUP.start().await;
    for (operator, wanted) in [
        ("And", "2"),
        ("Or", "1 2 6"),
        ("NotAnd", "1 3 5 6"),
        ("OperatorNotOr", "3 5"),
    ] {
        let calls = format!(
            "{IDS} se.addCriteria('shipment.id', 'Lt', '3', '{operator}', 1); se.addCriteria('shipment.id', 'In', '2,6', 'Or', 1);"
        );
        assert_eq!(found(&proxy, "ida", &calls).await, wanted, "{operator}");
    }
}

#[tokio::test]
async fn functions_of_one_row_need_no_bypass() {
    let proxy = SETUP.start().await;
    let calls = "foreach (String f in 'hour,FuncWDay,date,time'.split(',')) se.addField('shipment.loaded', f);
                 se.addField('shipment.cargo', 'upper'); se.addField('shipment.buyer.name', 'lower'); se.addField('shipment.price', 'castToVarchar');
                 se.addOrder('shipment.loaded', 'Hour', true); se.setLimit(1);";
    assert_eq!(
        found(&proxy, "ida", calls).await,
        "9|0|2031-01-06|09:30:00|APPLES|alder|100.00"
    );
}

const BY_OFFICE: &str = "se.addField('shipment.office_id'); se.addField('shipment.id', 'count'); se.addField('shipment.price', 'sum');
    se.setGroup(true); se.addHaving('shipment.id', 'count', 'Gt', '1', 'And', 0); se.addHaving('shipment.office_id', 'Lt', '300', 'And', 0);
    se.addOrder('shipment.price', 'sum', false);";
const OFFICES: &str = "se.addField('shipment.office_id'); se.setDBDistinct(true); se.addOrder('shipment.office_id', true);";
const JOINED: &str = "se.addFields('customer', 'id,(shipment->customer_id).id'); se.addOrder('customer.id', true); se.setLimit(3);
    se.addJoinCriteria('customer.(shipment->customer_id).price', 'Gt', '350', 'And', 0);";

#[tokio::test]
async fn summaries_need_bypass_which_needs_the_flag_and_the_right() {
    let proxy = SETUP.start().await;
    let bypassed = |calls: &str| format!("se.bypassNetServer(true); {calls}");
    for (user, flag, bypass) in [
        ("max", false, true),
        ("max", true, false),
        ("ida", true, true),
    ] {
        proxy.set_bypass_flag(flag).await;
        for calls in [BY_OFFICE, JOINED, "se.addField('shipment.id', 'max');"] {
            let outcome = run(
                &proxy,
                user,
                &format!("se.bypassNetServer({bypass}); {calls} print('built'); se.execute();"),
            );
            outcome.fails(1, "Can't use field functions when querying NetServer");
            outcome.fails(1, "secured_aggregates");
            assert_eq!(outcome.stdout, "built");
        }
    }
    assert_eq!(
        found(&proxy, "ida", &bypassed(OFFICES)).await,
        "100 100 100 200 200"
    );
    assert_eq!(
        found(&proxy, "max", &bypassed(OFFICES)).await,
        "100 200 300 "
    );
    assert_eq!(
        found(&proxy, "max", &bypassed(BY_OFFICE)).await,
        "200|2|1100.00 100|4|1000.00"
    );
    assert_eq!(found(&proxy, "max", &bypassed(JOINED)).await, "1|6 2|4 3|5");
    let extremes = "foreach (String f in 'min,max,avg'.split(',')) se.addField('wage.amount', f); se.execute();
                    printLine(se.getField('wage.amount', 'avg').toInteger().toString() + se.getField('wage.amount', 'FuncMax'));";
    assert_eq!(
        printed(&proxy, "max", &bypassed(extremes)).await,
        "3133731337"
    );
}

#[tokio::test]
async fn bypass_ends_with_the_query_that_asked_for_it() {
    let proxy = SETUP.start().await;
    proxy.set_bypass_flag(true).await;
    let calls = "se.addField('shipment.id'); SearchEngine plain; plain.addField('shipment.id'); se.bypassNetServer(true);
        print(se.select().toString() + plain.select().toString());
        se.addCriteria('shipment.id', 'Equals', 'one'); try { se.select(); } catch { printLine(plain.select().toString()); }";
    assert_eq!(printed(&proxy, "max", calls).await, "866");

    let mut session = Listener::new(&proxy, "max").await;
    let failing = "SearchEngine se; se.bypassNetServer(true); se.addField('shipment.id'); se.addCriteria('shipment.id', 'Equals', 'one'); se.select();";
    for (before, after) in [
        ("", ""),
        ("BEGIN", "ROLLBACK"),
        ("BEGIN; SAVEPOINT s", "ROLLBACK TO s; COMMIT"),
    ] {
        session.client.batch_execute(before).await.unwrap();
        session.run(failing).await.unwrap_err();
        session.client.batch_execute(after).await.unwrap();
        assert_eq!(
            rows(&session.client, "SELECT count(*) FROM shipment").await,
            ["6"],
            "{before}"
        );
    }
    session
        .client
        .batch_execute("SET turnstile.bypass_netserver = on")
        .await
        .unwrap();
    session
        .run("SearchEngine se; se.bypassNetServer(true); se.addField('shipment.id'); se.select();")
        .await
        .unwrap();
    assert_eq!(
        rows(&session.client, "SELECT count(*) FROM shipment").await,
        ["8"]
    );
}

#[tokio::test]
async fn secured_aggregates_run_over_the_users_own_rows() {
    let policy = "[search]\nsecured_aggregates = true";
    let proxy = Setup { policy, ..SETUP }.start().await;
    assert_eq!(
        found(&proxy, "ida", BY_OFFICE).await,
        "200|2|1100.00 100|3|600.00"
    );
    assert_eq!(found(&proxy, "ida", JOINED).await, "1|6 2| 3|5");
    assert_eq!(found(&proxy, "ida", OFFICES).await, "100 200");
}

#[tokio::test]
async fn distinct_keeps_the_first_row_of_each_value() {
    let proxy = SETUP.start().await;
    let calls = "se.addField('shipment.cargo'); se.setDistinct('shipment.buyer.name'); se.addOrder('shipment.id', false);
                 se.addCriteria('shipment.id', 'Lt', '6'); se.setLimit(9);";
    assert_eq!(found(&proxy, "ida", calls).await, "engines copper bricks");
    assert_eq!(
        printed(
            &proxy,
            "ida",
            &format!("{calls} se.SetLimit(1); printLine(se.countRows().toString());")
        )
        .await,
        "3"
    );
}

#[tokio::test]
async fn the_cursor_starts_on_the_first_row() {
    let proxy = SETUP.start().await;
    let calls = "se.addFields('shipment', 'id,buyer.name'); se.addOrder('shipment.id', true); se.setLimit(2); String[] seen;
        Void see(Generic value) { seen.pushBack(convertGenericToString(value)); }
        see(se.countRows()); see(se.countColumns()); see(se.eof()); see(se.select()); see(se.countRows());
        see(se.getField('Shipment.Buyer.Name')); see(se.next()); see(se.getField(0)); see(se.next()); see(se.eof());
        try { se.getField(0); } catch { see('past'); }
        see(se.first()); see(se.getField('shipment.id')); try { se.getField('shipment.price'); } catch { see(error.endsWith('not found!')); }
        se.addCriteria('shipment.id', 'Lt', '0'); see(se.execute()); see(se.first()); printLine(seen.buildString(' '));";
    assert_eq!(
        printed(&proxy, "ida", calls).await,
        "5 2 true 2 5 Alder true 2 false true past true 1 true 0 false"
    );
}

#[tokio::test]
async fn the_rust_builder_queries_through_the_proxy() {
    let proxy = SETUP.start().await;
    let client = proxy.connect("jon").await;
    let sql = SearchEngine::new()
        .add_field("freight.buyer.name")
        .add_field(Function::Count.of("shipment.id"))
        .add_criterion(Criterion::new("shipment.price", Comparison::Lt, 350).then(RowOperator::Or))
        .add_criterion(Criterion::new("shipment.sealed", Comparison::Equals, true))
        .set_group(true)
        .add_order("shipment.buyer.name", true)
        .sql(
            Statement::Select,
            &Dictionary::fetch(&client).await.unwrap(),
        )
        .unwrap();
    assert_eq!(rows(&client, &sql).await, ["Alder|1", "Birch|2"]);
    let error = Dictionary::fetch(&proxy.direct().await).await.unwrap_err();
    assert!(error.message.contains("needs a Turnstile proxy"), "{error}");
}
