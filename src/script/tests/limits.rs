use super::*;

const SMALL: Limits = Limits {
    steps: 300_000,
    memory: 1 << 20,
    stack: 1 << 20,
};

#[track_caller]
fn is_stopped(source: &str, words: &str) {
    let error = run_within(SMALL, source).expect_err(source);
    assert!(
        error.code.code().starts_with("54") && error.message.contains(words),
        "{source}: {error}"
    );
}

#[test]
fn endless_work_is_stopped_and_cannot_be_caught() {
    is_stopped("while (true) { try { for (;;) {} } catch {} }", "steps");
    is_stopped("while (true) printLine('');", "steps");
    is_stopped(
        "Void f() { try { f(); } catch { f(); } } f();",
        "nested too deep",
    );
    fails("Void f() { f(); } f();", "nested too deep");
}

#[test]
fn work_inside_a_built_in_counts() {
    let long = "String s = 'a'; for (Integer i = 0; i < 17; i++) s += s;";
    for work in [
        "s.find('b')",
        "s == s",
        "s.toUpper()",
        "s.regexp('(a|aa){50}b')",
    ] {
        is_stopped(
            &format!("{long} for (Integer i = 0; i < 100; i++) {work};"),
            "steps",
        );
    }
}

#[test]
fn each_way_to_fill_memory_is_stopped() {
    let long = "String s = 'a'; for (Integer i = 0; i < 16; i++) s += s;";
    for hog in [
        "while (true) s += s;",
        "Integer[2000000000] all;",
        "Integer[999][999][999] cube;",
        "s.substitute('a', s);",
        "s.split('');",
        "s.toByteArray();",
        "Integer[] all; while (true) all.pushBack(1);",
        "String[] all; while (true) all.pushBack(s + 'x');",
        "String[99] all; all.buildString(s);",
        "Map m; while (true) m.insert(m.size().toString(), '');",
        "JSONBuilder j; j.setPrettyPrint(2000000000); j.pushArray(''); j.addInteger('', 1);",
        "StringMatrix m; while (true) m.addRow();",
        "parseJSON('[' + s.substitute('a', '1,') + '1]');",
        "parseXML('<a>' + s.substitute('a', '<b/>') + '</a>');",
        "SearchEngine se; while (true) se.addField(s);",
        "SearchEngine se; se.addFields(s, s.substitute('a', 'a,'));",
        "XMLNode n = XMLNode('n'); for (Integer i = 0; i < 9; i++) { XMLNode up = XMLNode(s); up.addChild(n); up.addChild(n); n = up; } n.toString();",
    ] {
        is_stopped(&format!("{long} {hog}"), "memory");
    }
    let doubling: String = (1..40)
        .map(|n| format!("struct S{n} {{ S{0} a; S{0} b; }};", n - 1))
        .collect();
    is_stopped(&format!("struct S0 {{}}; {doubling} S39 huge;"), "memory");
}

#[test]
fn memory_that_is_let_go_can_be_used_again() {
    let limits = Limits {
        steps: u64::MAX,
        ..SMALL
    };
    let source = "for (Integer i = 0; i < 50; i++) { String[9000] all; Map m; m.insert('k', all.toJsonString()); } print('done');";
    assert_eq!(run_within(limits, source).as_deref(), Ok("done"));
}

#[test]
fn building_a_long_text_takes_steps_in_proportion() {
    let source = "struct Log { String text; }; Log log; String a; String b; String c;
                  for (Integer i = 0; i < 2500; i++) { a += '0123456789'; b = b + '01234' + '56789'; c.append('0123456789');
                    log.text = log.text + c.subString(i, c.getLength() % 7); }";
    assert_eq!(run_within(SMALL, source), Ok(String::new()));
}

#[test]
fn a_huge_message_is_cut_short() {
    let error = fails(
        "String s = 'ø'; for (Integer i = 0; i < 20; i++) s += s; throw s;",
        "øø…",
    );
    assert!(error.message.len() < 9000);
}

#[test]
fn a_cancel_stops_the_script() {
    struct CancelsOnPrint<'a>(&'a AtomicBool, Printer);
    impl Host for CancelsOnPrint<'_> {
        fn print(&mut self, _: &str) -> Result<(), SqlError> {
            self.0.store(true, std::sync::atomic::Ordering::Relaxed);
            Ok(())
        }
        fn query(&mut self, sql: &str) -> Result<Rows, SqlError> {
            self.1.query(sql)
        }
        fn dictionary(&mut self) -> Result<std::sync::Arc<Dictionary>, SqlError> {
            self.1.dictionary()
        }
        fn in_transaction(&self) -> bool {
            false
        }
    }
    let cancelled = AtomicBool::new(false);
    let mut host = CancelsOnPrint(&cancelled, Printer::default());
    let outcome = run_in_proxy(
        "while (true) { try { printLine(''); } catch {} }",
        &mut host,
        Limits::local(),
        &cancelled,
    );
    assert_eq!(outcome.unwrap_err().code.code(), "57014");
}

#[test]
fn deep_source_is_refused() {
    for (open, middle, close) in [
        ("(", "1", ")"),
        ("{", "", "}"),
        ("!", "true", ""),
        ("- ", "1", ""),
        ("if (true) ", "", ""),
        ("a = ", "1", ""),
        ("f(", "", ")"),
        ("", "a", ".b"),
        ("", "a", "[0]"),
        ("", "a", "++"),
        ("(1 + ", "1", ").abs()"),
        ("try {", "", "} catch {}"),
    ] {
        let error = fails(
            &format!("{}{middle}{};", open.repeat(20_000), close.repeat(20_000)),
            "nested more than 200 deep",
        );
        assert_eq!(error.code.code(), "54001");
    }
    fails(
        &format!("Integer{} deep;", "[]".repeat(20_000)),
        "nested more than 64 deep",
    );
    let chain: String = (1..99)
        .map(|n| format!("struct S{n} {{ S{} inner; }};", n - 1))
        .collect();
    fails(
        &format!("struct S0 {{}}; {chain}"),
        "nested more than 64 deep",
    );
}

#[test]
fn deep_data_is_refused_or_dropped_without_recursion() {
    let setup = "String open = '<a>'; for (Integer i = 0; i < 14; i++) open += open;";
    throws(
        setup,
        &[
            ("parseXML(open)", "nested more than"),
            ("parseJSON(open.substitute('<a>', '['))", "recursion limit"),
        ],
    );
    let chain = "XMLNode top = XMLNode('n'); XMLNode tip = top;
                 for (Integer i = 0; i < 20000; i++) { XMLNode next = XMLNode('n'); tip.addChild(next); tip = next; }";
    // A validator runs on the test's own small stack.
    let rule = format!(
        "String validate(Map row) {{ {chain} try {{ top.toJSON(); }} catch {{ return error; }} }}"
    );
    let message = Validator::compile(&rule.replace("20000", "9000"))
        .unwrap()
        .validate([])
        .unwrap();
    assert!(message.unwrap().contains("nested more than 128 deep"));
}
