//! Makes a policy whole, so that no proxy needs the files that it names.

use super::Problem;
use super::node::{Document, Node};

/// Replaces each `script_file = "path"` with `script = "…"`, keeping every line's number.
pub fn inline_scripts(
    text: &str,
    read: impl Fn(&str) -> Result<String, String>,
) -> Result<String, Vec<Problem>> {
    let document = Document::parse(text)?;
    let sections = document.root().entries();
    let rules = sections.iter().filter(|section| section.key == "rules");
    let mut whole = String::new();
    let mut copied = 0;
    for rule in rules.flat_map(Node::items) {
        let Some((file, source)) = script_of(&rule, &read) else {
            continue;
        };
        whole.push_str(&text[copied..file.span.start]);
        whole.push_str(&format!("script = {}", quoted(&source)));
        whole.extend(text[file.span.clone()].matches('\n'));
        copied = file.span.end;
    }
    whole.push_str(&text[copied..]);
    document.finish(whole)
}

fn script_of<'a>(
    rule: &Node<'a>,
    read: impl Fn(&str) -> Result<String, String>,
) -> Option<(Node<'a>, String)> {
    let fields = rule.entries();
    let file = fields.iter().find(|field| field.key == "script_file")?;
    if fields.iter().any(|field| field.key == "script") {
        file.reject(
            "a rule cannot have both script and script_file",
            "make two rules of it",
        );
        return None;
    }
    let source = read(&file.text()?)
        .map_err(|cause| file.reject(cause, "the path is taken from the policy file's folder"));
    Some((file.clone(), source.ok()?))
}

/// A TOML string on one line. A JSON string is one, except that TOML wants DEL escaped.
pub fn quoted(text: &str) -> String {
    let quoted = serde_json::Value::from(text).to_string();
    quoted.replace('\x7f', r"\u007F")
}
