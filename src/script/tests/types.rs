use super::*;

#[test]
fn what_is_unassigned_is_null_but_acts_as_nothing() {
    values(
        "Integer i; Float f; String s; Bool b; DateTime now; Date today;",
        &[
            (
                "i.isNull() && f.isNull() && s.isNull() && s.isEmpty() && !b",
                "true",
            ),
            ("i + 1", "1"),
            ("s + 'a'", "a"),
            ("s == ''", "true"),
            ("(i = 0).isNull() || ''.isNull()", "false"),
            ("now.isNull() || today.isNull()", "false"),
            (
                "getCurrentDateTime().diff(now) < 600 && now.getYear() > 2024 && getCurrentDate() >= today",
                "true",
            ),
            ("DateTime('').isNull()", "true"),
            ("DateTime('0')", "1970-01-01 00:00:00"),
        ],
    );
}

#[test]
fn text_becomes_numbers_by_its_leading_digits() {
    values(
        "",
        &[
            ("'42nd'.toInteger()", "42"),
            ("' -7'.toInteger()", "-7"),
            ("'none'.toInteger()", "0"),
            ("Integer('3.9')", "3"),
            ("'9000000000'.toLong()", "9000000000"),
            ("'2,5 kg'.toFloat()", "2.5"),
            ("Float('-1.5e2x')", "-150"),
            ("'3 eggs'.toFloat()", "3"),
            ("'-'.toFloat()", "0"),
            ("'1'.toBool() && 'True'.toBool() && 't'.toBool()", "true"),
            ("'0'.toBool() || 'yes'.toBool()", "false"),
        ],
    );
    throws(
        "",
        &[
            ("'9000000000'.toInteger()", "too large for an Integer"),
            ("(3000000000.0).round()", "too large"),
        ],
    );
}

#[test]
fn numbers() {
    values(
        "",
        &[
            ("(-4).abs()", "4"),
            ("(-4.5).abs()", "4.5"),
            ("255.toHex()", "ff"),
            ("Byte(10).toHex(2)", "0a"),
            ("2.toBool()", "true"),
            ("true.toInteger()", "1"),
            ("false.toString()", "false"),
            ("(-2.5).floor()", "-3"),
            ("2.5.round()", "3"),
            ("(-2.9).toInteger()", "-2"),
            ("3.14159.toString(2)", "3.14"),
            ("Float(2).toString(0)", "2"),
            ("rand(5, 5)", "5"),
            ("rand(9, 7) >= 7", "true"),
        ],
    );
    throws(
        "",
        &[
            ("1.0 / 0", "division by zero"),
            ("1 % 0", "division by zero"),
            ("1.5.toString(-1)", "digits"),
        ],
    );
}

#[test]
fn strings_count_characters() {
    let setup = "String s = 'Blå/bær/Øl';";
    values(
        setup,
        &[
            ("s.getLength()", "10"),
            ("s.subString(2, 3)", "å/b"),
            ("s.subString(8, 99)", "Øl"),
            ("'plain'.subString(1, 2)", "la"),
            ("s.subString(10, 1)", ""),
            ("s.find('/')", "3"),
            ("s.findLast('/')", "7"),
            ("s.find('?')", "-1"),
            ("s.findCase('ØL')", "8"),
            ("s.toUpper()", "BLÅ/BÆR/ØL"),
            ("s.toLower()", "blå/bær/øl"),
        ],
    );
    throws(
        setup,
        &[
            ("s.subString(11, 1)", "out of range"),
            ("s.subString(-1, 1)", "out of range"),
        ],
    );
}

#[test]
fn strings_are_cut_and_compared() {
    values(
        "String s = 'a-b-c';",
        &[
            ("s.until('-') + s.after('-')", "ab-c"),
            ("s.beforeLast('-') + s.afterLast('-')", "a-bc"),
            ("s.before('?') + '|' + s.after('?')", "a-b-c|"),
            ("s.substitute('-', '+')", "a+b+c"),
            ("s.substitute('', '+')", "a-b-c"),
            ("'a,,b'.split(',').length()", "3"),
            ("''.split(',').length()", "0"),
            ("s.keepChars('abc')", "abc"),
            ("' .x. '.stripLeadingAndTrailing('. ')", "x"),
            (
                "'..x..'.stripLeading('.') + '..x..'.stripTrailing('.')",
                "x....x",
            ),
            (
                "s.beginsWith('a-') && s.endsWith('-c') && !s.beginsWith('A')",
                "true",
            ),
            ("s.caseBeginsWith('A') && s.caseEndsWith('C')", "true"),
            ("s.equals('a-b-c') && s.equalsIgnoreCase('A-B-C')", "true"),
            ("'a'.compare('B') - 'a'.caseCompare('B')", "2"),
            (
                "'æ1'.isAlphanumeric() && 'æ'.isAlpha() && '12'.isDigit() && '1.5'.isNumber() && s.isLower() && 'A'.isUpper()",
                "true",
            ),
            ("s.isAlphanumeric() || ''.isDigit()", "false"),
            ("s.append('!').append(Byte(63)) + s", "a-b-c!?a-b-c!?"),
        ],
    );
}

#[test]
fn a_pattern_gives_its_first_match_and_groups() {
    values(
        "",
        &[
            (
                r"'Order AB-12, cd-3'.regexp('([a-z]+)-(\d+)').buildString('|')",
                "AB-12|AB|12",
            ),
            ("'x'.regexp('y').length()", "0"),
        ],
    );
    throws("", &[("'x'.regexp('(')", "bad pattern")]);
}

#[test]
fn strings_are_encoded_and_decoded() {
    values(
        "",
        &[
            ("'aø'.toByteArray().buildString(' ')", "97 195 184"),
            ("String('aø'.toByteArray())", "aø"),
            ("encodeBase64('aø!!'.toByteArray())", "YcO4ISE="),
            ("String(decodeBase64('YcO4\nISE=')).utf8Decode()", "aø!!"),
            ("String(decodeBase64('+A=='), 'iso-8859-1')", "ø"),
            ("'ø'.utf8Encode()", "Ã¸"),
            ("'Ã¸'.utf8Decode()", "ø"),
            (
                r#"'<a b="\'">&'.htmlEncode()"#,
                "&lt;a b=&quot;&#39;&quot;&gt;&amp;",
            ),
            ("'<'.xmlEncode()", "&lt;"),
            ("'a b/ø'.urlEncode()", "a%20b%2F%C3%B8"),
            ("String()", ""),
        ],
    );
    throws("", &[("decodeBase64('*')", "not Base64")]);
}

#[test]
fn dates_are_read_in_several_forms() {
    values(
        "",
        &[
            ("'2031-03-04 05:06'.toDateTime()", "2031-03-04 05:06:00"),
            ("DateTime('20310304050607')", "2031-03-04 05:06:07"),
            ("DateTime('2031-03-04')", "2031-03-04 00:00:00"),
            (
                "DateTime('2031-03-04 05:06:07.25+00')",
                "2031-03-04 05:06:07",
            ),
            ("DateTime(2031, 3, 4, 5, 6, 7)", "2031-03-04 05:06:07"),
            ("'2031-03-04T05:06:07'.toDate()", "2031-03-04"),
            ("'7:30'.toTime()", "07:30:00"),
        ],
    );
    throws(
        "",
        &[
            ("Date('2031-02-30')", "not a date"),
            ("Time('25:00')", "not a time"),
            ("Date('9999-12-31').addDay(1)", "out of range"),
        ],
    );
}

#[test]
fn adding_to_a_date_changes_it() {
    values(
        "DateTime t = DateTime('2032-01-31 22:30:15'); DateTime before = t; Date[1] days; days[0] = t.getDate();",
        &[
            (
                "t.addDay(1).addHour(2).addMin(-30).addSec(45).toString() + t.toString(' DD1')",
                "2032-02-02 00:01:00 2",
            ),
            ("t.addMonth(1)", "2032-02-29 22:30:15"),
            ("t.addYear(-1).addMonth(-2)", "2030-11-30 22:30:15"),
            ("t.addDay(1).diff(before)", "86400"),
            ("days[0].addDay(1) == days[0]", "true"),
            ("t.setUnix(86401)", "1970-01-02 00:00:01"),
            ("t.setUnix(1900000000).getUnix()", "1900000000"),
            (
                "t.setTime(Time('01:02:03')).setDate(Date('2033-04-05'))",
                "2033-04-05 01:02:03",
            ),
            ("t.getTime().setHour(3).setMin(4).setSec(5)", "03:04:05"),
        ],
    );
}

#[test]
fn a_moment_has_parts_and_periods() {
    values(
        "DateTime t = DateTime('2032-02-11 14:05:09');",
        &[
            (
                "t.getYear() * 10000 + t.getMonth() * 100 + t.getMDay()",
                "20320211",
            ),
            ("t.getWeek()", "7"),
            (
                "t.getHour() * 10000 + t.getMin() * 100 + t.getSec()",
                "140509",
            ),
            ("Date('2032-02-09').getWeekDay()", "0"),
            ("t.moveToHourStart()", "2032-02-11 14:00:00"),
            ("t.moveToHourEnd()", "2032-02-11 14:59:59"),
            ("t.moveToDayStart()", "2032-02-11 00:00:00"),
            ("t.moveToDayEnd()", "2032-02-11 23:59:59"),
            ("t.moveToWeekStart()", "2032-02-09 00:00:00"),
            ("t.moveToWeekEnd()", "2032-02-15 23:59:59"),
            ("t.moveToMonthStart()", "2032-02-01 00:00:00"),
            ("t.moveToMonthEnd()", "2032-02-29 23:59:59"),
            ("t.moveToQuarterStart()", "2032-01-01 00:00:00"),
            ("t.moveToQuarterEnd()", "2032-03-31 23:59:59"),
            ("t.moveToYearStart()", "2032-01-01 00:00:00"),
            ("t.moveToYearEnd()", "2032-12-31 23:59:59"),
            (
                "t.toString('YY4 YY2 MM2 MM1 DD2 DD1 HH24 HH12 MI2 SS2 ISOW1 ISOW2 AMPM %')",
                "2032 32 02 2 11 11 14 02 05 09 7 07 pm %",
            ),
            ("t.toString('WDAY MONTH')", "Wednesday February"),
            (
                "t.toString('WDAY MONTH', 'jan,feb', 'sø,ma,ti,on')",
                "on feb",
            ),
        ],
    );
}
