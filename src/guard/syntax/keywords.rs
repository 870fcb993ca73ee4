//! Postgres's classes of keywords.

use std::sync::LazyLock;

use foldhash::HashMap;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use crate::guard::scan::{Reader, TokenKind};

const RESERVED: &str = "all analyse analyze and any array as asc asymmetric both case cast check \
    collate column constraint create current_catalog current_date current_role current_time \
    current_timestamp current_user default deferrable desc distinct do else end except false fetch \
    for foreign from grant group having in initially intersect into lateral leading limit localtime \
    localtimestamp not null offset on only or order placing primary references returning select \
    session_user some symmetric table then to trailing true union unique user using variadic when \
    where window with";

/// These may name a function or a type, but not a column or a table.
const FUNCTIONS_ONLY: &str = "authorization binary collation concurrently cross current_schema \
    freeze full ilike inner is isnull join left like natural notnull outer overlaps right similar \
    tablesample verbose";

/// These can label a column only after `AS`.
const NEED_AS: &str = "array as char character create day except fetch filter for from grant group \
    having hour intersect into isnull limit minute month notnull offset on order over overlaps \
    precision returning second to union varying where window with within without year";

/// All that sqlparser is told are keywords. Other dialects' syntax is thereby out of its reach.
const STRUCTURAL: &str = "all and as asc between by conflict constraint cross current default \
    delete desc distinct do else end except fetch filter first following for from full group groups \
    having inner insert intersect into join last lateral left limit matched materialized merge \
    natural not nothing nulls offset on only order ordinality outer over overriding partition \
    preceding range recursive returning right row rows select set source system target then \
    unbounded union update user using value values when where window with within";

#[derive(Clone, Copy)]
pub struct Word {
    pub is_reserved: bool,
    pub names_column: bool,
    pub is_bare_label: bool,
    pub keyword: Keyword,
}

const NAME: Word = Word {
    is_reserved: false,
    names_column: true,
    is_bare_label: true,
    keyword: Keyword::NoKeyword,
};

static WORDS: LazyLock<HashMap<&str, Word>> = LazyLock::new(|| {
    let lists = [RESERVED, FUNCTIONS_ONLY, NEED_AS, STRUCTURAL];
    let classify = |word| {
        let [reserved, functions_only, needs_as, structural] =
            lists.map(|list| list.split(' ').any(|it| it == word));
        let keyword = match Token::make_keyword(word) {
            Token::Word(theirs) if structural => theirs.keyword,
            _ => Keyword::NoKeyword,
        };
        let names_column = !reserved && !functions_only;
        (
            word,
            Word {
                is_reserved: reserved,
                names_column,
                is_bare_label: !needs_as,
                keyword,
            },
        )
    };
    lists
        .iter()
        .flat_map(|list| list.split(' '))
        .map(classify)
        .collect()
});

/// The next token in lower case, if it is unquoted and short enough to be a keyword.
pub fn lowered<'a>(reader: &Reader<'_>, buffer: &'a mut [u8; 20]) -> &'a str {
    let text = reader.text().as_bytes();
    match buffer.get_mut(..text.len()) {
        Some(word) if !matches!(reader.kind(), Some(TokenKind::Literal(..))) => {
            word.copy_from_slice(text);
            word.make_ascii_lowercase();
            str::from_utf8(word).unwrap_or_default()
        }
        _ => "",
    }
}

/// What the next token may be used as, supposing that it is a name.
pub fn classify(reader: &Reader<'_>) -> Word {
    WORDS
        .get(lowered(reader, &mut [0; 20]))
        .copied()
        .unwrap_or(NAME)
}
