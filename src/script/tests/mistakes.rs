use super::*;

#[test]
fn a_mistake_stops_the_script_before_it_starts() {
    let mut printer = Printer::default();
    let source = "printLine('never');\n\tInteger age = 'ten';";
    let error = run_in_proxy(
        source,
        &mut printer,
        Limits::default(),
        &AtomicBool::new(false),
    )
    .unwrap_err();
    assert_eq!(
        error.message,
        "script:2:16: expected Integer, but this is String"
    );
    assert_eq!(
        error.detail.as_deref(),
        Some("In this line:\n     Integer age = 'ten';\n                   ^")
    );
    assert_eq!((error.code.code(), printer.0.len()), ("42601", 0));
}

#[test]
fn each_mistake_is_named() {
    for (source, words) in [
        (
            "print('n' + 1);",
            "cannot apply + to String and Integer; convert with toString()",
        ),
        ("if (1) {}", "expected Bool, but this is Integer"),
        ("Integer n = 1.5;", "expected Integer, but this is Float"),
        (
            "Integer n; n += 0.5;",
            "expected Integer, but this is Float",
        ),
        ("print(1.5.toString());", "toString takes (Integer), not ()"),
        (
            "Map a; Bool same = a == a;",
            "cannot apply == to Map and Map",
        ),
        (
            "Integer total; totl = 1;",
            "totl is not declared; did you mean total?",
        ),
        ("{ Integer n; } n++;", "n is not declared"),
        ("Integer n; String n;", "n is already declared"),
        (
            "later(); Void later() {}",
            "later is neither a function that Turnstile has nor one declared above",
        ),
        (
            "Void f() {} Integer f() {}",
            "f is already declared with these parameters",
        ),
        ("Void f() { return 1; }", "only a function that is not Void"),
        ("Integer f() { return; }", "must return Integer"),
        ("Void f() { Void g() {} }", "outside any block"),
        ("Void nothing;", "only a function can be Void"),
        ("while (true) {} break;", "inside a loop"),
        ("print(error);", "error is not declared"),
        ("'a'.lenght();", "String has no method lenght"),
        ("String[] a; a.length;", "call it as length()"),
        (
            "String[] a; a.pushBack(1);",
            "pushBack takes (String) or (), not (Integer)",
        ),
        (
            "Integer[] a; foreach (String s in a) {}",
            "expected String[], but this is Integer[]",
        ),
        (
            "String names[];",
            "the brackets follow the type: String[] names",
        ),
        ("Integer n; n[0] = 1;", "only an array has elements"),
        ("1 = 2;", "can be changed"),
        (
            "Ticket t;",
            "Ticket is a SuperOffice class that Turnstile does not have",
        ),
        (
            "NSContactAgent agent;",
            "NSContactAgent is a SuperOffice class",
        ),
        ("Strng s;", "did you mean String?"),
        ("Map m = new Map();", "no `new`"),
        ("Integer n = true ? 1 : 2;", "no ?: operator"),
        ("Integer a = 1\nInteger b;", "script:1:13: expected `;`"),
        ("if (true) {\n", "script:1:11: this `{` is never closed"),
        ("print('open);", "this string never ends"),
        ("/* open", "this comment never ends"),
        ("print(“a”);", "typographic quote"),
        ("Integer n = 2147483648;", "a Long ends in L"),
        ("#setLanguageLevel 9;", "from 1 to 4"),
        ("#define X", "unknown directive #define"),
        ("#include \"library\";", "reaches no file"),
        ("Generic[] all; all.pushBack(all);", "not (Generic[])"),
    ] {
        fails(source, words);
    }
}
