//! Nodes to XML and JSON.

use super::{Kind, Node, deeper, node};
use crate::script::budget::Budget;
use crate::script::builtins::convert::abridged;
use crate::script::builtins::encoding::escape_markup;
use crate::script::builtins::json_builder::JsonBuilder;
use crate::script::error::{Fault, Outcome};
use crate::script::text::Text;
use crate::script::value::Value;

/// With an indent above zero, each element is on a line of its own.
pub fn xml(root: &Value, indent: i32, budget: &Budget) -> Outcome<Value> {
    let mut writer = XmlWriter {
        text: Text::default(),
        indent: indent.try_into().unwrap_or(0),
        budget,
    };
    writer.element(&*node(root)?, 0)?;
    Ok(writer.text.into())
}

struct XmlWriter<'a> {
    text: Text,
    indent: usize,
    budget: &'a Budget<'a>,
}

impl XmlWriter<'_> {
    fn write<const N: usize>(&mut self, pieces: [&str; N]) -> Outcome<()> {
        pieces
            .into_iter()
            .try_for_each(|piece| self.text.append(piece, self.budget))
    }

    fn element(&mut self, element: &Node, depth: usize) -> Outcome<()> {
        self.write(["<", checked_name(&element.name)?])?;
        if let Some(kind) = element
            .kind
            .filter(|_| !element.parameters.contains_key("type"))
        {
            self.write([" type=\"", kind.name(), "\""])?;
        }
        for (name, value) in &element.parameters {
            self.write([
                " ",
                checked_name(name)?,
                "=\"",
                &escape_markup(value, self.budget)?,
                "\"",
            ])?;
        }
        self.write([">", &escape_markup(&element.text, self.budget)?])?;
        for child in &element.children {
            self.new_line(depth + 1)?;
            self.element(&*node(child)?, deeper(depth)?)?;
        }
        if !element.children.is_empty() {
            self.new_line(depth)?;
        }
        self.write(["</", &element.name, ">"])
    }

    fn new_line(&mut self, depth: usize) -> Outcome<()> {
        if self.indent == 0 {
            return Ok(());
        }
        self.budget.reserve(self.indent * depth)?;
        self.write(["\n", &" ".repeat(self.indent * depth)])
    }
}

/// A name cannot be escaped, and a key from JSON may hold anything.
fn checked_name(name: &str) -> Outcome<&str> {
    let starts_well = name.starts_with(|c: char| c.is_alphabetic() || c == '_');
    if starts_well
        && name
            .chars()
            .all(|c| c.is_alphanumeric() || "_-.:".contains(c))
    {
        Ok(name)
    } else {
        Err(Fault::exception(format!(
            "{} cannot be a name in XML",
            abridged(name)
        )))
    }
}

pub fn json(root: &Value, indent: i32, budget: &Budget) -> Outcome<Value> {
    let mut json = JsonBuilder::default();
    json.set_indent(indent);
    add_node(&mut json, &*node(root)?, 0, budget)?;
    Ok(json.text())
}

pub fn text_or_json(value: &Value, budget: &Budget) -> Outcome<Text> {
    budget.step()?;
    let kind = kind_in_json(&*node(value)?);
    match kind {
        Kind::Object | Kind::Array => json(value, 0, budget).map(Value::into_text),
        _ => Ok(node(value)?.text.clone()),
    }
}

fn kind_in_json(node: &Node) -> Kind {
    node.kind.unwrap_or(if node.children.is_empty() {
        Kind::String
    } else {
        Kind::Object
    })
}

fn add_node(json: &mut JsonBuilder, added: &Node, depth: usize, budget: &Budget) -> Outcome<()> {
    let (key, text) = (&*added.name, &*added.text);
    match kind_in_json(added) {
        Kind::Object => json.push_object(key, budget)?,
        Kind::Array => json.push_array(key, budget)?,
        Kind::Null => return json.add_bare(key, "null", budget),
        Kind::Bool if matches!(text, "true" | "false") => return json.add_bare(key, text, budget),
        Kind::Number if text.parse::<serde_json::Number>().is_ok() => {
            return json.add_bare(key, text, budget);
        }
        _ => return json.add_string(key, text, budget),
    }
    for child in &added.children {
        add_node(json, &*node(child)?, deeper(depth)?, budget)?;
    }
    json.pop(budget)
}
