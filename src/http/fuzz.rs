//! The fuzz target for OData's options and for request bodies.

use std::sync::LazyLock;

use super::document::Format;
use super::model::Model;
use super::odata::{Options, Query};
use crate::error::SqlState;
use crate::fuzz::{FIXTURE, secure};

static MODEL: LazyLock<Model> = LazyLock::new(|| Model::new(&FIXTURE.snapshot, &FIXTURE.user));

pub fn odata(input: &[u8]) {
    for format in [Format::Json, Format::Xml] {
        if let Ok(node) = format.read(input) {
            format.write("root", &node);
        }
    }
    let options = Options::read(&String::from_utf8_lossy(input));
    let entity = MODEL.entity("shipment").expect("the policy lists it");
    let query = Query::new(&MODEL, entity);
    let page = (options.check()).and_then(|()| query.page(&options, None, &FIXTURE.user));
    // SQL that does not parse would mean that some of the input had stopped being a value.
    if let Ok(page) = page
        && let Err(error) = secure(&page.select)
    {
        assert_ne!(error.code, SqlState::SYNTAX_ERROR, "{}", page.select);
    }
}
