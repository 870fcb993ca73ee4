use super::*;

const LAMP: &str = "
    struct Lamp {
      String room; Integer watts;
      Lamp room(String room) { this.room = room; return this; }
      Lamp watts(Integer watts) { this.watts = watts; return this; }
      String toString() { return this.room + this.watts.toString(); }
      Bool compare(Lamp other) { return this.watts > other.watts; }
      Void print() { print('<' + this.toString() + '>'); }
    };
    Lamp Lamp(String room, Integer watts) { Lamp made; return made.room(room).watts(watts); }";

#[test]
fn methods_chain_on_one_instance() {
    prints(
        &format!(
            "{LAMP} Lamp one; Lamp two; one.room('hall')\n.watts(40); two.watts = 5; one.print(); two.print();"
        ),
        "<hall40><5>",
    );
}

#[test]
fn sort_is_stable_and_build_string_uses_to_string() {
    prints(
        &format!("{LAMP} Lamp[] all; all.pushBack(Lamp('c', 60)); all.pushBack(Lamp('b', 9)); all.pushBack(Lamp('a', 60));
                  printLine(all.buildString('|')); all.sort(); print(all.buildString('|'));"),
        "c60|b9|a60\nb9|c60|a60",
    );
}

#[test]
fn only_the_exact_signatures_count() {
    prints(
        "struct Odd { Integer n; String toString(Integer x) { return 'no'; } Integer compare(Odd o) { return 1; } };
         Odd[2] odd; odd[0].n = 2; odd.sort(); print(odd.buildString(',') + odd[0].n.toString());",
        "[complex],[complex]2",
    );
}

#[test]
fn a_bad_compare_loses_no_element() {
    prints(
        "Integer left = 300;
         struct Coin { Boolean compare(Coin other) { if (--left == 0) throw 'tired'; return rand(0, 1) == 1; } };
         Coin[200] coins; try { coins.sort(); } catch { print('threw '); } coins.sort(); print(coins.length().toString());",
        "threw 200",
    );
}

#[test]
fn structs_nest_but_not_in_themselves() {
    prints(
        &format!(
            "{LAMP} struct Desk {{ Lamp lamp; String[2] drawers; }}; Desk a; Desk b; a.lamp.watts++; b.lamp.print(); a.lamp.print(); print(a.drawers.length().toString());"
        ),
        "<0><1>2",
    );
    fails(
        "struct Tree {\n Tree left; };",
        "script:2:2: the struct Tree cannot contain its own type",
    );
    fails(
        "struct Tree { Tree[] branches; };",
        "cannot contain its own type",
    );
}

#[test]
fn members_need_this_and_methods_come_before_their_use() {
    fails(
        "struct S { Integer n; Void f() { n++; } };",
        "the member is this.n",
    );
    fails(
        "struct S { Void f() { this.g(); } Void g() {} };",
        "S has no method g declared above",
    );
    fails(
        "struct S { Integer count; }; S s; s.cuont = 1;",
        "S has no member cuont; did you mean count?",
    );
}

#[test]
fn every_type_goes_to_json_and_back() {
    let json = r#"{"b": true,"f": 1.500000,"i": -2,"s": "å\n","d": "2031-03-04","dt": "2031-03-04T05:06:07","t": "05:06:07","y": 200,"inner": {"list": [1,2]},"m": {"k": "v"}}"#;
    prints(
        &format!("struct Inner {{ Integer[] list; }};
                  struct All {{ Bool b; Float f; Integer i; String s; Date d; DateTime dt; Time t; Byte y; Inner inner; Map m; SearchEngine skipped; }};
                  All one; one.fromJsonString({json:?}); All two; two.fromXMLNode(parseJSON(one.toJsonString()));
                  JSONBuilder json; two.toJson(json); print(json.getString());"),
        json,
    );
}

#[test]
fn reading_sets_the_members_that_are_named() {
    let setup = r#"struct Pet { String name; Integer age; Date born; String[] toys; }; Pet pet; pet.age = 4; pet.toys.pushBack('old');
                   pet.fromJsonString('{"name": "Rex", "born": null, "toys": ["ball"], "other": {}}');"#;
    values(
        setup,
        &[(
            "pet.toJsonString()",
            r#"{"name": "Rex","age": 4,"born": null,"toys": ["ball"]}"#,
        )],
    );
    throws(
        setup,
        &[
            (
                r#"pet.fromJsonString('{"born": "soon"}')"#,
                "\"soon\" is not a date",
            ),
            ("pet.fromJsonString('[]')", "cannot be read into Pet"),
        ],
    );
}

#[test]
fn a_struct_reads_xml() {
    prints(
        "struct Lid { Bool shut; }; struct Jar { String holds; Float litres; Lid lid; }; Jar jar;
         jar.fromXMLNode(parseXML('<jar>\n <holds>jam &amp; figs</holds><litres>0.5</litres><lid><shut>true</shut></lid></jar>'));
         print(jar.toJsonString());",
        r#"{"holds": "jam & figs","litres": 0.500000,"lid": {"shut": true}}"#,
    );
}

#[test]
fn a_method_can_overload_a_built_in_one() {
    prints(
        r#"struct Tag { String text;
             Void fromJson(String json) { this.fromXMLNode(parseJSON(json)); }
             String toJson() { JSONBuilder json; json.pushObject(''); json.addInteger('v', 1); this.toJson(json); json.finalize(); return json.getString(); } };
           Tag tag; tag.fromJson('{"text": "new"}'); print(tag.toJson());"#,
        r#"{"v": 1,"text": "new"}"#,
    );
}
