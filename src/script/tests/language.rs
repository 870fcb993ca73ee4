use super::*;

#[test]
fn operators_bind_as_in_c() {
    values(
        "",
        &[
            ("2 + 3 * 4 - 1", "13"),
            ("(2 + 3) * 4", "20"),
            ("10 - 4 - 3", "3"),
            ("2 * 3 + 4 * 5", "26"),
            ("-7 / 2", "-3"),
            ("-7 % 2", "-1"),
            ("7 / 2.0", "3.5"),
            ("1 - -1", "2"),
            ("1 < 2 == 2 <= 2", "true"),
            ("true || false && false", "true"),
            ("false && true || true", "true"),
            ("false | true", "true"),
            ("!(1 != 1) && 2 >= 2", "true"),
            ("1.5 > 1", "true"),
            ("'abc' < 'abd'", "true"),
            ("'a' == 'A'", "false"),
            ("Date('2031-02-01') > Date('2031-01-31')", "true"),
        ],
    );
}

#[test]
fn whole_numbers_wrap_at_their_own_width() {
    values(
        "Integer least = -2147483647 - 1;",
        &[
            ("2147483647 + 1", "-2147483648"),
            ("2147483647 + 1L", "2147483648"),
            ("least / -1", "-2147483648"),
            ("least % -1", "0"),
            ("(-9223372036854775807L - 1) / -1", "-9223372036854775808"),
        ],
    );
}

#[test]
fn and_and_or_stop_once_they_know() {
    prints(
        "Bool loud(Bool b) { print('!'); return b; }
         if (false && loud(true)) print('no'); if (true || loud(true)) print('yes'); if (false || loud(true)) print('too');",
        "yes!too",
    );
}

#[test]
fn assignments_and_steps() {
    values(
        "Integer n = 5; Integer m; Float f = 1; String s = 'a'; Integer[2] list;",
        &[
            ("n++ * 10 + n", "56"),
            ("--n * 10 + n", "44"),
            ("n += 2", "7"),
            ("n -= 2", "3"),
            ("n *= 2", "10"),
            ("(m = n = 9) + m", "18"),
            ("f += 0.5", "1.5"),
            ("f / 2", "0.5"),
            ("s += 'b'", "ab"),
            ("(list[m++] += 3) + m", "4"),
        ],
    );
}

#[test]
fn appending_in_place_changes_no_other_holder() {
    prints(
        "String a = 'x'; String b = a; a += 'y'; a = a + a + 'z'; b.append(b);
         String meddle() { a = 'lost'; return '!'; }
         a = a + meddle(); print(a + ' ' + b);",
        "xyxyz! xx",
    );
}

#[test]
fn loops_and_their_jumps() {
    prints(
        "for (Integer i = 0; i < 9; i++) { if (i == 1) continue; else if (i == 4) break; else print(i.toString()); }
         Integer n = 3; while (n > 0) n--;
         for (;;) { for (;;) break; if (++n == 2) break; }
         foreach (String s in 'a,b,c,d'.split(',')) { if (s == 'b') continue; if (s == 'd') break; print(s); }
         print(n.toString());",
        "023ac2",
    );
}

#[test]
fn blocks_have_scopes_and_the_top_level_is_global() {
    prints(
        "Integer n = 1; Void raise() { n++; }
         { Integer n = 10; raise(); print(n.toString()); }
         for (Integer i = 0; i < 2; i++) { Integer fresh; fresh++; print(fresh.toString()); }
         print(n.toString());",
        "10112",
    );
}

#[test]
fn functions_recurse_and_overload() {
    values(
        "Integer fib(Integer n) { if (n < 2) return n; return fib(n - 1) + fib(n - 2); }
         Integer down(Integer n) { while (n > 0) return down(n - 1) + 1; return 0; }
         String kind(Integer n) { return 'whole'; } String kind(Float f) { return 'float'; }
         String kind(String s) { return 'text'; } String silent() {} Integer fib = 7;",
        &[
            ("fib(fib)", "13"),
            ("down(1000)", "1000"),
            ("kind(1) + kind(1.0) + kind('')", "wholefloattext"),
            ("kind(1L)", "float"),
            ("silent().isNull()", "true"),
        ],
    );
}

#[test]
fn basic_values_are_copied_and_the_rest_shared() {
    prints(
        "struct Box { Integer n; };
         Void touch(String s, Date d, Box b, Map m) { s.append('!'); d.addDay(1); b.n = 1; m.insert('k', 'v'); }
         String s = 's'; Date d = Date('2031-01-01'); Box b; Map m; touch(s, d, b, m);
         String[] list; list.pushBack('a'); foreach (String item in list) item += '!';
         print(s + d.toString() + b.n.toString() + m.get('k') + list[0]);",
        "s2031-01-011va",
    );
}

#[test]
fn exceptions_unwind_to_the_nearest_catch() {
    prints(
        "Integer risky(Integer n) { Integer local = 5;\n return local / n; }
         Integer safe() { Integer kept = 7; try { risky(0); } catch { printLine(error + ' at ' + errorLocation); } return kept; }
         try { try { throw 'inner'; } catch { throw error + '!'; } } catch { printLine(error); }
         print(safe().toString());",
        "GeneralException: GeneralException: inner!\ndivision by zero at script:2:15\n7",
    );
    assert_eq!(
        fails("\nthrow 'out';", "script:2:7: GeneralException: out")
            .code
            .code(),
        "P0001"
    );
}

#[test]
fn a_script_can_end_early() {
    prints(
        "try { exitWithMessage('bye'); } catch { print('caught'); } print('after');",
        "bye",
    );
    prints("print('a'); return; print('b');", "a");
}

#[test]
fn literals_comments_and_loose_keywords() {
    prints(
        r#"#setLanguageLevel 3; // a comment
           Struct S { Bool b; }; /* another
           one */ If (!False) print("a\tb\;\"\'\\\d" + '"');"#,
        "a\tb;\"'\\\\d\"",
    );
    prints("\u{feff}print('a\r\nb');\r\n", "a\nb");
}

#[test]
fn text_outside_the_code_marks_is_printed() {
    prints(
        "%EJSCRIPT_START%\n<%\nfor (Integer i = 0; i < 2; i++) { %><b><% print(i.toString()); } %>\n%EJSCRIPT_END%\n",
        "<b>0<b>1",
    );
}

#[test]
fn long_flat_programs_are_not_deep() {
    prints(
        &format!("print((0{}).toString());", " + 1".repeat(20_000)),
        "20000",
    );
    prints(
        &format!(
            "if (false) ;{} else print('last');",
            " else if (false) ;".repeat(5_000)
        ),
        "last",
    );
}

#[test]
fn a_generic_walks_and_sets_a_struct() {
    let setup = "struct Room { String name; Integer beds; Date[] free; }; Room room; room.free.pushBack(Date('2031-05-06'));
                 setGenericFromString(getGenericValue(room, 'beds'), '3'); Generic any = 1.5;";
    values(
        setup,
        &[
            ("room.beds", "3"),
            (
                "getStructMembers(getTypeName(room)).buildString(',')",
                "name,beds,free",
            ),
            ("getTypeName(room.free)", "Date"),
            ("getTypeDimensions(room.free)", "1"),
            ("typeIsStruct(room)", "true"),
            ("typeIsStruct(getGenericValue('room'))", "true"),
            ("GenericToFloat(any) * 2", "3"),
            ("room", "[complex]"),
            ("GenericToDate(GenericToArray(room.free)[0])", "2031-05-06"),
            ("GenericToInteger(2)", "2"),
            ("GenericToString('a')", "a"),
            ("GenericToBool(true)", "true"),
        ],
    );
    throws(
        setup,
        &[
            ("GenericToString(any)", "holds Float"),
            ("getGenericValue(room, 'bed')", "no member"),
            ("getGenericValue('nobody')", "no global"),
            ("setGenericFromString(room, '')", "basic type"),
        ],
    );
}
