use super::*;

const TREES: &str = "String[] trees = 'oak,ash,elm'.split(',');";

#[test]
fn a_length_in_the_declaration_makes_empty_elements() {
    values(
        "String[] none; Integer n = 2; String[n + 1] three; three[1] = 'x';",
        &[
            ("none.length()", "0"),
            ("three.length()", "3"),
            ("three.buildString('-')", "-x-"),
            ("three[three.length() - 1].isNull()", "true"),
        ],
    );
}

#[test]
fn a_position_outside_the_array_throws() {
    throws(
        "String[] none; String[2] two;",
        &[
            ("none[0] = 'a'", "index 0 is out of range"),
            ("two[2]", "the length is 2"),
            ("two[-1]", "out of range"),
            ("two.insert(3, 'a')", "out of range"),
            ("none.first()", "out of range"),
            ("none.last()", "out of range"),
            ("none.popFront()", "out of range"),
            ("none.popBack()", "out of range"),
            ("String[-1] bad", "length -1"),
            ("two.clear(); two[0] = 'a'", "out of range"),
        ],
    );
}

#[test]
fn first_and_last_leave_what_pop_takes() {
    values(
        TREES,
        &[
            (
                "trees.first() + trees.last() + trees.length().toString()",
                "oakelm3",
            ),
            (
                "trees.popFront() + trees.popBack() + trees.buildString('')",
                "oakelmash",
            ),
        ],
    );
}

#[test]
fn any_array_grows_at_either_end_and_in_the_middle() {
    prints(
        "Integer[1] n; n.pushBack(9); n.pushFront(1); n.pushFront(); n.pushBack(); n.insert(2, 5); n.insert(6, 7);
         print(n.buildString(' ')); n.clear(); n.pushBack(4); print('/' + n.buildString(' '));",
        "0 1 5 0 9 0 7/4",
    );
}

#[test]
fn an_empty_push_makes_a_ready_element() {
    prints(
        "struct Seat { String row; }; Seat[] seats; seats.pushBack(); seats.pushFront(); seats[1].row = 'B';
         Integer[][] grid; grid.pushBack(); grid[0].pushBack(3); print(seats.toJsonString() + grid.toJsonString());",
        r#"[{"row": ""},{"row": "B"}][[3]]"#,
    );
}

#[test]
fn arrays_are_assigned_passed_and_returned_by_reference() {
    prints(
        &format!(
            "{TREES} String[] same(String[] a) {{ return a; }} String[] other = same(trees); other[0] = 'yew'; print(trees[0]);"
        ),
        "yew",
    );
}

#[test]
fn each_dimension_has_arrays_of_its_own() {
    values(
        "Integer[2][3][2] cube; cube [1][2][0] = 7; String[2][] ragged; ragged[1].pushBack('x');",
        &[
            (
                "cube.toJsonString()",
                "[[[0,0],[0,0],[0,0]],[[0,0],[0,0],[7,0]]]",
            ),
            ("cube[1].length()", "3"),
            ("ragged.toJsonString()", r#"[[],["x"]]"#),
        ],
    );
}

#[test]
fn basic_types_sort_in_their_natural_order() {
    for (element, json, sorted) in [
        ("Integer", "[20, -3, 100]", "-3 20 100"),
        ("Float", "[2.5, 10, 0.25]", "0.25 2.5 10"),
        ("String", r#"["b", "B", "a"]"#, "B a b"),
        ("Bool", "[true, false]", "false true"),
        (
            "Date",
            r#"["2031-10-01", "2031-09-30"]"#,
            "2031-09-30 2031-10-01",
        ),
    ] {
        prints(
            &format!(
                "{element}[] a; a.fromJsonString('{json}'); a.sort(); print(a.buildString(' '));"
            ),
            sorted,
        );
    }
}

#[test]
fn what_has_no_order_is_left_as_it_is() {
    prints(
        "struct Plain { Integer n; }; Plain[] structs; structs.fromJsonString('[{\"n\": 2}, {\"n\": 1}]'); structs.sort();
         Integer[][] nested; nested.fromJsonString('[[3, 2], [1]]'); nested.sort();
         Map[] maps; maps.pushBack(Map('k=2')); maps.pushBack(Map('k=1')); maps.sort();
         print(structs.toJsonString() + nested.toJsonString() + maps[0].get('k'));",
        r#"[{"n": 2},{"n": 1}][[3,2],[1]]2"#,
    );
}

#[test]
fn json_is_appended_and_written_back() {
    prints(
        &format!(
            r#"{TREES} trees.fromJsonString('["a\\"b"]'); trees.fromXMLNode(parseXML('<x><i>fir</i></x>'));
                    JSONBuilder json; trees.toJson(json); printLine(json.getString()); print(trees.toJsonString());"#
        ),
        &[r#"["oak","ash","elm","a\"b","fir"]"#; 2].join("\n"),
    );
    throws(
        TREES,
        &[
            ("trees.fromJsonString('[1,')", "bad JSON"),
            (
                "trees.fromJsonString('{}')",
                "a JSON object cannot be read into String[]",
            ),
            (
                "trees.fromJsonString('[[]]')",
                "a JSON array cannot be read into String",
            ),
        ],
    );
}

#[test]
fn an_array_may_change_while_it_is_walked() {
    prints(
        &format!("{TREES} foreach (String tree in trees) {{ print(tree); trees.popBack(); }}"),
        "oakash",
    );
}
