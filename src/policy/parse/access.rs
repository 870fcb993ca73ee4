//! `[tables]` and `[roles]`.

use super::{listed_table, table_and_column};
use crate::policy::node::Node;
use crate::policy::{ColumnAccess, Policy, Reach, Right, Role, Security, Table, TableAccess};

pub fn tables(section: &Node, policy: &mut Policy) {
    for node in section.entries() {
        policy.tables.insert(node.key.to_owned(), table(&node));
    }
}

fn table(node: &Node) -> Table {
    let [security, parent, owner, group, visible] =
        node.fields(["security", "parent", "owner", "group", "visible"]);
    let security = match (security, parent) {
        (None, None) => Security::Role,
        (None, Some(parent)) => parents(&parent),
        (Some(security), parent) => {
            if let Some(parent) = parent {
                parent.reject("a table cannot have both parent and security", "remove one");
            }
            let names = [("open", Security::Open), ("through", Security::Through)];
            security.choice("security", &names).unwrap_or_default()
        }
    };
    if let Some(reason) = why_roles_do_not_apply(&security) {
        for column in owner.iter().chain(&group) {
            let message = format!("{} would have no effect, since {reason}", column.key);
            column.reject(message, "remove one of the two");
        }
    }
    Table {
        line: node.line(),
        security,
        owner: owner.and_then(|owner| owner.text()),
        group: group.and_then(|group| group.text()),
        visible: visible.and_then(|visible| visible.text()),
    }
}

fn parents(node: &Node) -> Security {
    let keys = node.items();
    if keys.is_empty() {
        node.reject(
            "parent names no key",
            "name the column that leads to the parent row",
        );
    }
    Security::Parent(keys.iter().filter_map(Node::text).collect())
}

fn why_roles_do_not_apply(security: &Security) -> Option<&'static str> {
    match security {
        Security::Role => None,
        Security::Open => Some("the table is open to every user"),
        Security::Through => Some("the view is read through its tables' rules"),
        Security::Parent(_) => Some("the table's rows have their parent's rights"),
    }
}

pub fn roles(section: &Node, policy: &mut Policy) {
    for node in section.entries() {
        let role = role(&node, policy);
        policy.roles.insert(node.key.to_owned(), role);
    }
}

fn role(node: &Node, policy: &Policy) -> Role {
    let [rights, tables, columns] = node.fields(["rights", "tables", "columns"]);
    Role {
        rights: (rights.iter().flat_map(Node::items))
            .filter_map(|right| right.choice("right", &Right::NAMES))
            .collect(),
        tables: (tables.iter().flat_map(Node::entries))
            .filter_map(|node| Some((node.key.to_owned(), table_access(&node, policy)?)))
            .collect(),
        columns: (columns.iter().flat_map(Node::entries))
            .filter_map(|node| column_access(&node, policy))
            .collect(),
    }
}

fn table_access(node: &Node, policy: &Policy) -> Option<TableAccess> {
    let table = listed_table(node, node.key, policy)?;
    if let Some(reason) = why_roles_do_not_apply(&table.security) {
        node.reject(
            format!(
                "a role's entry for {:?} would have no effect, since {reason}",
                node.key
            ),
            format!("remove it, or change the table on line {}", table.line),
        );
        return None;
    }
    let [read, create, update, delete] = node
        .fields(["read", "create", "update", "delete"])
        .map(|field| reach(field, node.key, table));
    for (action, reach) in [("update", update), ("delete", delete)] {
        if let Some((reach, read)) = reach.zip(read).filter(|(reach, read)| reach > read) {
            let (reach, read) = (reach.name(), read.name());
            node.reject(
                format!("{action} = {reach:?} reaches further than read = {read:?}"),
                format!("widen read, or narrow {action}"),
            );
        }
    }
    Some(TableAccess {
        line: node.line(),
        read: read?,
        create: create?,
        update: update?,
        delete: delete?,
    })
}

fn column_access(node: &Node, policy: &Policy) -> Option<ColumnAccess> {
    let (name, column) = table_and_column(node, policy)?;
    let table = listed_table(node, name, policy)?;
    let [read, write] = (node.fields(["read", "write"])).map(|field| reach(field, name, table));
    Some(ColumnAccess {
        line: node.line(),
        table: name.to_owned(),
        column: column.to_owned(),
        read: read?,
        write: write?,
    })
}

fn reach(field: Option<Node>, name: &str, table: &Table) -> Option<Reach> {
    let Some(node) = field else {
        return Some(Reach::None);
    };
    let reach = node.choice("reach", &Reach::NAMES)?;
    let lacking = match reach {
        Reach::Own if table.owner.is_none() => "owner",
        Reach::PrimaryGroup | Reach::MyGroups if table.group.is_none() => "group",
        _ => return Some(reach),
    };
    node.reject(
        format!(
            "{} = {:?} needs the {lacking} column of {name:?}",
            node.key,
            reach.name()
        ),
        format!(
            "add {lacking} = \"column\" on line {}, or use \"all\" or \"none\"",
            table.line
        ),
    );
    None
}
