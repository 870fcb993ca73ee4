use super::*;

#[test]
fn a_map_is_sorted_by_key() {
    values(
        r#"Map m = Map("pear=2\nfig=a=b"); m.insert('kiwi', '1').insert('pear', '3');"#,
        &[
            ("m.toJson()", r#"{"fig":"a=b","kiwi":"1","pear":"3"}"#),
            ("m.size()", "3"),
            ("m.get('pear')", "3"),
            ("m.get('plum').isEmpty()", "true"),
            ("m.exists('fig') && !m.exists('Fig')", "true"),
        ],
    );
    prints(
        r#"Map m; m.fromJson('{"n": 1, "deep": {"a": [true]}, "gone": null}'); m.remove('gone');
           m.increaseValueForKey('n', 2); m.increaseValueForKey('f', 0.5); printLine(m.toJson()); m.clear(); print(m.toJson());"#,
        "{\"deep\":\"{\\\"a\\\": [true]}\",\"f\":\"0.500000\",\"n\":\"3\"}\n{}",
    );
}

#[test]
fn a_map_has_one_cursor_that_insert_resets() {
    let setup = r#"Map m = Map("b=2\na=1\nc=3");"#;
    prints(
        &format!("{setup} for (m.first(); !m.eof(); m.next()) print(m.getKey() + m.getVal());"),
        "a1b2c3",
    );
    prints(
        &format!("{setup} m.next(); m.next(); m.insert('d', ''); print(m.getKey());"),
        "a",
    );
    prints(
        &format!(
            "{setup} for (m.first(); !m.eof(); m.next()) {{ print(m.getKey()); m.remove(m.getKey()); }}"
        ),
        "abc",
    );
    throws(
        setup,
        &[("while (m.next()) {} m.getKey()", "past its last entry")],
    );
}

const BUILD: &str = r#"json.pushObject(''); json.addString('s', 'a"b'); json.pushArray('list'); json.addInteger('', 1);
    json.addFloat('', 2); json.pushObject(''); json.popLevel(); json.popLevel(); json.addBoolean('b', true);
    json.pushArray('open'); json.finalize(); print(json.getString());"#;

#[test]
fn a_json_builder_writes_plain_or_indented() {
    prints(
        &format!("JSONBuilder json; {BUILD}"),
        r#"{"s": "a\"b","list": [1,2.000000,{}],"b": true,"open": []}"#,
    );
    prints(
        &format!("JSONBuilder json; json.setPrettyPrint(1); {BUILD}"),
        "{\n \"s\": \"a\\\"b\",\n \"list\": [\n  1,\n  2.000000,\n  {}\n ],\n \"b\": true,\n \"open\": []\n}",
    );
    throws(
        "JSONBuilder json;",
        &[("json.popLevel()", "no object or array is open")],
    );
}

#[test]
fn json_is_read_into_nodes() {
    let json = r#"{"z": [{"n": 1.5},"two"],"a": null,"7": false}"#;
    values(
        &format!("XMLNode root = parseJSON('{json}');"),
        &[
            (
                "root.getValueFromPath('z.0.n') + root.getValueFromPath('z.1') + root.getValueFromPath('7')",
                "1.5twofalse",
            ),
            ("root.getValueFromPath('z.9.n')", ""),
            ("root.getChildren()[0].getName()", "z"),
            ("root.getNodeFromPath('z').getParameter('type')", "array"),
            ("root.toJSON(0)", json),
        ],
    );
}

#[test]
fn xml_is_read_changed_and_written() {
    let setup = r#"XMLNode shelf = parseXML('<?xml version="1.0"?><!-- c --><shelf id="&lt;1"> <book>A &#229; <![CDATA[<b>]]></book><gap/></shelf>');
                   XMLNode copy = XMLNode(shelf); XMLNode added = XMLNode('note'); shelf.addChild(added);
                   added.setText('"&'); added.setParameter('by', 'me'); shelf.getChildren()[1].setName('space');"#;
    values(
        setup,
        &[
            (
                "shelf.getParameter('id') + shelf.getValueFromPath('book')",
                "<1A å <b>",
            ),
            (
                "shelf.toString(0)",
                r#"<shelf id="&lt;1"><book>A å &lt;b&gt;</book><space></space><note by="me">&quot;&amp;</note></shelf>"#,
            ),
            (
                "copy.toString(1)",
                "<shelf id=\"&lt;1\">\n <book>A å &lt;b&gt;</book>\n <gap></gap>\n</shelf>",
            ),
            ("added.getText()", "\"&"),
        ],
    );
    throws(
        setup,
        &[
            ("parseXML('<a><b></a>')", "bad XML"),
            ("parseXML('<a>')", "bad XML"),
            ("parseXML('<a/><b/>')", "one root"),
            (
                r#"parseXML('<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>')"#,
                "bad XML",
            ),
            ("added.addChild(shelf)", "inside itself"),
            ("added.setChildren(shelf.getChildren())", "inside itself"),
            (
                "added.setName('a><b'); shelf.toString(0)",
                "cannot be a name",
            ),
        ],
    );
}

#[test]
fn a_matrix_has_rows_of_any_length() {
    let setup = "StringMatrix m; m.addRow(); m.addCell('gone'); m.addRow(); m.addCell('a'); m.addCell('b'); m.addRow();
                 m.deleteRow(0); m.setCell(0, 1, 'c');";
    values(
        setup,
        &[
            ("m.getNumRows()", "2"),
            ("m.getNumColumns(0) - m.getNumColumns(1)", "2"),
            ("m.getCell(0, 0) + m.getCell(0, 1)", "ac"),
        ],
    );
    throws(
        setup,
        &[
            ("m.getCell(1, 0)", "out of range"),
            ("m.clear(); m.deleteRow(0)", "out of range"),
        ],
    );
}

#[test]
fn a_validator_gives_its_message_or_none() {
    let rule = Validator::compile(
        "Integer seen; String validate(Map row) {
           if (seen++ > 0) return 'remembered';
           if (row.get('name').isEmpty()) return 'No name.';
           if (row.get('name') == 'exit') exitWithMessage('Left.');
         }",
    )
    .unwrap();
    let judge = |name| rule.validate([("name", name)]).unwrap();
    assert_eq!(judge(None).as_deref(), Some("No name."));
    assert_eq!(judge(Some("Kari")), None);
    assert_eq!(judge(Some("exit")).as_deref(), Some("Left."));
}

#[test]
fn a_validator_is_bounded_on_an_ordinary_thread() {
    for (body, words) in [
        ("while (true) {}", "steps"),
        ("return validate(row);", "nested too deep"),
        ("Integer[9999999] all;", "memory"),
        (
            "SearchEngine se; se.addField('a.b'); se.execute();",
            "cannot use the database",
        ),
    ] {
        let rule = Validator::compile(&format!("String validate(Map row) {{ {body} }}")).unwrap();
        let error = rule.validate([]).unwrap_err().to_string();
        assert!(error.contains(words), "{body}: {error}");
    }
    let error = Validator::compile("Bool validate(Map row) {}").unwrap_err();
    assert!(
        error
            .to_string()
            .contains("must define String validate(Map row)")
    );
}
