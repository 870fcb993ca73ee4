//! The text of a draft.

use super::guess::Verdict;
use super::survey::IdType;
use crate::policy::quoted;

pub fn policy(verdicts: &[(&str, Verdict)], id_type: IdType) -> String {
    let section = |entry: fn(&str, &Verdict) -> Option<String>| -> String {
        let line = |(name, verdict): &(&str, Verdict)| Some(entry(&key(name), verdict)? + "\n");
        verdicts.iter().filter_map(line).collect()
    };
    let (tables, member, admin) = (section(table), section(member), section(admin));
    let id = match id_type {
        IdType::Integer => "1",
        IdType::Text => "\"ida\"",
        IdType::Uuid => "\"00000000-0000-0000-0000-000000000001\"",
    };
    format!(
        r#"# A first policy, guessed from names and keys. Read every line, add your users, then run
#   turnstile apply policy.toml
version = 1

# `id` is what the owner columns hold for that user, and `group` what the group columns hold.
[users]
# ida = {{ id = {id}, role = "member", group = 1 }}

# A table that is not listed is refused to everyone.
[tables]
{tables}
# From narrow to wide: none, own, primary_group, my_groups, all. What is left out is none.
[roles.member.tables]
{member}
# To mask a column:
# [roles.member.columns]
# "table.column" = {{ read = "own", write = "own" }}

[roles.admin]
rights = []  # of: bypass, explain, monitor

[roles.admin.tables]
{admin}
# Your own functions are refused unless they are named here. What they read is not filtered.
[functions]
allow = []"#
    )
}

fn table(key: &str, verdict: &Verdict) -> Option<String> {
    Some(match verdict {
        Verdict::Unlisted(reason) => format!("# {key} is left out: {reason}"),
        Verdict::View => {
            format!(
                "# {key} = {{ security = \"through\" }}  # a view: its tables must be listed too"
            )
        }
        Verdict::Counters => {
            format!("{key} = {{ security = \"open\" }}  # counters can only be raised")
        }
        Verdict::Owned { owner, group, .. } => {
            let columns: Vec<_> = [("owner", owner), ("group", group)]
                .into_iter()
                .filter_map(|(kind, column)| Some(format!("{kind} = {}", quoted((*column)?))))
                .collect();
            format!("{key} = {{ {} }}", columns.join(", "))
        }
        Verdict::Child(column) => {
            let note = if column.is_required {
                ""
            } else {
                "  # rows where it is NULL are hidden"
            };
            format!("{key} = {{ parent = {} }}{note}", quoted(&column.name))
        }
        Verdict::Lookup | Verdict::Unknown => {
            format!("{key} = {{}}  # found no owner column of the users' id type")
        }
    })
}

fn member(key: &str, verdict: &Verdict) -> Option<String> {
    match verdict {
        Verdict::Owned {
            owner,
            group,
            is_about_users,
        } => {
            let read = if group.is_some() { "my_groups" } else { "own" };
            let write = if owner.is_some() {
                "own"
            } else {
                "primary_group"
            };
            Some(if *is_about_users {
                format!("{key} = {{ read = {read:?} }}  # it may define users or their rights")
            } else {
                access(key, read, write)
            })
        }
        Verdict::Lookup => Some(format!(
            "{key} = {{ read = \"all\" }}  # other tables refer to it"
        )),
        Verdict::Unknown => Some(format!("# {key} = {{ read = \"all\" }}")),
        _ => None,
    }
}

fn admin(key: &str, verdict: &Verdict) -> Option<String> {
    let is_by_role = matches!(
        verdict,
        Verdict::Owned { .. } | Verdict::Lookup | Verdict::Unknown
    );
    is_by_role.then(|| access(key, "all", "all"))
}

fn access(key: &str, read: &str, write: &str) -> String {
    format!(
        "{key} = {{ read = {read:?}, create = {write:?}, update = {write:?}, delete = {write:?} }}"
    )
}

fn key(name: &str) -> String {
    let is_bare = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_bare {
        name.to_owned()
    } else {
        quoted(name)
    }
}
