//! What SearchEngine makes of a whole result, and what it tells of itself.

use super::*;

const TWO: &str = "se.addFields('shipment', 'id,cargo,margin,sealed'); se.addCriteria('shipment.id', 'In', '2,6'); se.addOrder('shipment.id', true);";

#[tokio::test]
async fn a_result_comes_in_five_forms() {
    let proxy = SETUP.start().await;
    for (calls, wanted) in [
        ("printLine(se.executeJSON());",
         r#"[{"shipment.id":"2","shipment.cargo":"bricks","shipment.margin":"20.00","shipment.sealed":"t"},{"shipment.id":"6","shipment.cargo":"50%_\\ <Flour>","shipment.margin":"","shipment.sealed":"f"}]"#),
        ("JSONBuilder json; json.pushObject(''); json.addString('by', 'me'); se.setLimit(1);
          se.executeToJSONBuilder(json, 'no:Integer, what, gain:Float,shut:Boolean', 'list'); json.popLevel(); printLine(json.getString());",
         r#"{"by": "me","list": [{"no": 2,"what": "bricks","gain": 20.000000,"shut": true}]}"#),
        ("StringMatrix m; m.addCell('old'); se.executeInto(m); printLine(m.getNumRows().toString() + m.getNumColumns(1).toString() + m.getCell(0, 1));",
         "24bricks"),
        ("printLine(se.executeHTMLTable());",
         "<table border='1' style='border-collapse: collapse'><tr><th>shipment.id</th><th>shipment.cargo</th><th>shipment.margin</th>\
          <th>shipment.sealed</th></tr><tr><td>2</td><td>bricks</td><td>20.00</td><td>t</td></tr><tr><td>6</td>\
          <td>50%_\\ &lt;Flour&gt;</td><td></td><td>f</td></tr></table>"),
        ("SearchEngine ports; ports.addFields('port', 'code,name'); ports.addOrder('port.code', true); print(ports.executeTextTable());",
         "- - - - - - - - - - -\n port.code|port.name\n- - - - - - - - - - -\n BGO       Bergen   \n TOS       Tromsø   "),
    ] {
        assert_eq!(printed(&proxy, "ida", &format!("{TWO} {calls}")).await, wanted);
    }
}

#[tokio::test]
async fn a_callback_converts_each_value() {
    let proxy = SETUP.start().await;
    let functions = "String loud(String value) { return value.toUpper(); }
                     String named(String field, String value) { return field.after('.') + '=' + value; }
                     se.addFields('memo', 'id,body'); se.addCriteria('memo.id', 'Equals', '1');";
    assert_eq!(
        found(
            &proxy,
            "ida",
            &format!("{functions} se.setCallBack('loud');")
        )
        .await,
        "1|FIRST"
    );
    assert_eq!(
        found(
            &proxy,
            "ida",
            &format!("{functions} se.setCallBack('named');")
        )
        .await,
        "id=1|body=first"
    );
    run(&proxy, "ida", "se.setCallBack('missing');").fails(1, "there is no function \"missing\"");
}

#[tokio::test]
async fn an_engine_describes_itself_and_the_schema() {
    let proxy = SETUP.start().await;
    let setup = "se.addFields('shipment', 'id,cargo'); se.addCriteria('shipment.price', 'Gt', '5'); se.addOrder('shipment.id', false); se.addData('shipment.cargo', 'x');";
    for (expression, wanted) in [
        (
            "se.buildSql()",
            "select a0.id,a0.cargo from shipment a0 where (a0.price > ?) order by a0.id desc",
        ),
        (
            "se.buildSql('insert')",
            "insert into shipment (id,cargo) values (?,?)",
        ),
        (
            "se.buildSql('Update')",
            "update shipment a0 set cargo = ? where (a0.price > ?)",
        ),
        (
            "se.buildSql('delete')",
            "delete from shipment a0 where (a0.price > ?)",
        ),
        ("se.getFieldsJSON()", r#"["shipment.id","shipment.cargo"]"#),
        (
            "se.findAlternativeFields('shipment.buyer.NA').buildString(' ')",
            "shipment.buyer.name shipment.buyer.nameAndPort",
        ),
        (
            "se.findAlternativeFields('fre').buildString(' ')",
            "freight",
        ),
        (
            "se.findRelations('customer', false).buildString(' ')",
            "customer.port",
        ),
        (
            "se.findRelations('customer', true).buildString(' ')",
            "customer.port customer.(shipment->customer_id)",
        ),
        (
            "getActiveUser().getValue('associateId') + getActiveUser().getValue('username')",
            "1ida",
        ),
    ] {
        assert_eq!(
            printed(&proxy, "ida", &format!("{setup} printLine({expression});")).await,
            wanted
        );
    }
}
