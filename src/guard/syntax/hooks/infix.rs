//! Operators, with the precedence that Postgres's `gram.y` gives them.

use super::Hook;
use crate::guard::scan::Reader;
use crate::guard::syntax::tree::{Comparison, Expr, Form, Logic, Members, Qualified, Quantified};
use crate::guard::syntax::{Parsed, clauses, keywords, types};

const SORT: u8 = 1;
const OR: u8 = 2;
const AND: u8 = 3;
pub const NOT: u8 = 4;
const IS: u8 = 5;
const COMPARISON: u8 = 6;
pub const LIKE: u8 = 7;
pub const OTHER: u8 = 8;
const SUM: u8 = 9;
const PRODUCT: u8 = 10;
const POWER: u8 = 11;
const AT: u8 = 12;
const COLLATE: u8 = 13;
pub const SIGN: u8 = 14;
const CAST: u8 = 15;

const PREDICATES: [&str; 5] = ["between", "in", "like", "ilike", "similar to"];
const TESTS: [&str; 8] = [
    "null",
    "not null",
    "true",
    "not true",
    "false",
    "not false",
    "unknown",
    "not unknown",
];

/// How tightly the next token binds to what is before it: 0 if it does not.
pub fn precedence(next: Reader<'_>) -> u8 {
    match keywords::lowered(&next, &mut [0; 20]) {
        "," | ")" => 0,
        "using" if clauses::starts_operator(next.ahead(1)) => SORT,
        "or" => OR,
        "and" => AND,
        "is" | "isnull" | "notnull" => IS,
        "=" | "<>" | "!=" | "<" | ">" | "<=" | ">=" => COMPARISON,
        "not" if next.ahead(1).is_any(&PREDICATES) => LIKE,
        "between" | "in" | "like" | "ilike" | "similar" if next.is_any(&PREDICATES) => LIKE,
        "+" | "-" => SUM,
        "*" | "/" | "%" => PRODUCT,
        "^" => POWER,
        "at" if next.is_any(&["at time zone", "at local"]) => AT,
        "collate" => COLLATE,
        "::" | "overlaps" => CAST,
        _ if clauses::starts_operator(next) => OTHER,
        _ => 0,
    }
}

impl Hook<'_, '_> {
    pub fn infix(&mut self, left: Expr, precedence: u8) -> Parsed<Expr> {
        Ok(match precedence {
            SORT => {
                let operator = self.read(|reader| {
                    reader
                        .expect("using")
                        .and_then(|()| clauses::operator(reader))
                })?;
                Expr::SortedBy(Box::new(left), Box::new(operator))
            }
            OR => self.logic(left, Logic::Or, precedence)?,
            AND => self.logic(left, Logic::And, precedence)?,
            IS => self.test(left)?,
            LIKE => self.predicate(left)?,
            AT if self.eat("at local")? => Expr::built_in("timezone", vec![left]),
            AT => {
                self.expect("at time zone")?;
                Expr::built_in("timezone", vec![self.tighter_than(AT)?, left])
            }
            COLLATE => {
                self.expect("collate")?;
                Expr::Collate(Box::new(left), Box::new(self.read(clauses::qualified)?))
            }
            CAST if self.eat("::")? => left.cast(self.read(types::type_name)?),
            CAST => self.overlaps(left)?,
            _ => {
                let operator = self.read(clauses::operator)?;
                self.operation(left, operator, precedence, |_, right| Ok(right))?
            }
        })
    }

    fn logic(&mut self, left: Expr, logic: Logic, precedence: u8) -> Parsed<Expr> {
        let mut parts = vec![left];
        while self.eat(if logic == Logic::And { "and" } else { "or" })? {
            parts.push(self.tighter_than(precedence)?);
        }
        Ok(Expr::Logic(logic, parts))
    }

    /// What follows an operator: `ANY (…)`, `ALL (…)`, or an operand that `finish` completes.
    fn operation(
        &mut self,
        left: Expr,
        operator: Qualified,
        level: u8,
        finish: impl FnOnce(&mut Self, Expr) -> Parsed<Expr>,
    ) -> Parsed<Expr> {
        if let Some(word) = self.eat_any(&["any", "some", "all"])? {
            let right = match self.subquery()? {
                Some(query) => Members::Query(query),
                None => Members::Array(self.bracketed(Self::expr)?),
            };
            return Ok(Expr::Quantified(Box::new(Quantified {
                left,
                operator,
                all: word == "all",
                right,
            })));
        }
        let right = self.tighter_than(level)?;
        let right = Box::new(finish(self, right)?);
        if matches!(level, COMPARISON | LIKE) && precedence(self.here()) == level {
            return Err(self.here().unexpected());
        }
        Ok(Expr::Operator {
            operator: Box::new(operator),
            left: Some(Box::new(left)),
            right,
        })
    }

    fn test(&mut self, left: Expr) -> Parsed<Expr> {
        if let Some(word) = self.eat_any(&["isnull", "notnull"])? {
            return Ok(Expr::Is(
                Box::new(left),
                if word == "isnull" { "null" } else { "not null" },
            ));
        }
        self.expect("is")?;
        if let Some(test) = self.eat_any(&TESTS)? {
            return Ok(Expr::Is(Box::new(left), test));
        }
        let negated = self.eat("not")?;
        if self.eat("distinct from")? {
            return Ok(Expr::Compare(
                Comparison::Distinct { negated },
                vec![left, self.tighter_than(IS)?],
            ));
        }
        if let Some(test) = self.eat_any(&super::special::DOCUMENT_TESTS)? {
            return Ok(Expr::Is(Box::new(left), test).negated_if(negated));
        }
        let arguments = [Some(left), self.normal_form()?]
            .into_iter()
            .flatten()
            .collect();
        self.expect("normalized")?;
        Ok(Expr::built_in("is_normalized", arguments).negated_if(negated))
    }

    fn predicate(&mut self, left: Expr) -> Parsed<Expr> {
        let negated = self.eat("not")?;
        let word = self.read(|reader| reader.expect_any(&PREDICATES))?;
        let name = match word {
            "between" => return self.between(left, negated),
            "in" => return self.within(left, negated),
            "like" => "~~",
            "ilike" => "~~*",
            _ => "~",
        };
        let operator = Qualified::bare(&format!("{}{name}", if negated { "!" } else { "" }));
        self.operation(left, operator, LIKE, |hook, pattern| {
            let escape = hook
                .eat("escape")?
                .then(|| hook.tighter_than(LIKE))
                .transpose()?;
            Ok(match (word, escape) {
                ("similar to", escape) => Expr::built_in(
                    "similar_to_escape",
                    [pattern].into_iter().chain(escape).collect(),
                ),
                (_, Some(escape)) => Expr::built_in("like_escape", vec![pattern, escape]),
                (_, None) => pattern,
            })
        })
    }

    fn between(&mut self, left: Expr, negated: bool) -> Parsed<Expr> {
        let symmetric = self.eat_any(&["symmetric", "asymmetric"])? == Some("symmetric");
        let low = self.tighter_than(NOT)?;
        self.expect("and")?;
        Ok(Expr::Compare(
            Comparison::Between { negated, symmetric },
            vec![left, low, self.tighter_than(LIKE)?],
        ))
    }

    fn within(&mut self, left: Expr, negated: bool) -> Parsed<Expr> {
        let right = match self.subquery()? {
            Some(query) => Members::Query(query),
            None => match self.bracketed(Self::list)? {
                mut list if matches!(list.as_slice(), [Expr::UserValue(name)] if name == "groups") => {
                    Members::Array(list.remove(0))
                }
                list => {
                    return Ok(Expr::Compare(
                        Comparison::In { negated },
                        [left].into_iter().chain(list).collect(),
                    ));
                }
            },
        };
        let any = Quantified {
            left,
            operator: Qualified::bare("="),
            all: false,
            right,
        };
        Ok(Expr::Quantified(Box::new(any)).negated_if(negated))
    }

    fn overlaps(&mut self, left: Expr) -> Parsed<Expr> {
        let word = self.here();
        self.expect("overlaps")?;
        match (left, self.tighter_than(CAST)?) {
            (
                Expr::Form(Form::Row | Form::List, left),
                Expr::Form(Form::Row | Form::List, right),
            ) if left.len() == 2 && right.len() == 2 => Ok(Expr::built_in(
                "overlaps",
                left.into_iter().chain(right).collect(),
            )),
            _ => Err(word.unexpected()),
        }
    }
}
