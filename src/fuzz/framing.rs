//! The bytes of a connection, read as a client's and as a server's.

use crate::protocol::batch::Batch;
use crate::protocol::bind::{Additions, Bind};
use crate::protocol::encoding::Encoding;
use crate::protocol::report::Report;
use crate::protocol::request::{self, Request};
use crate::protocol::startup::Opening;
use crate::protocol::{frame, reply};

pub fn framing(mut input: &[u8]) {
    if let Ok(Opening::Startup(startup)) = Opening::read(input) {
        assert!(!startup.user.is_empty());
        startup.negotiate(&mut Vec::new());
    }
    if let Some(size) = Batch::size(input) {
        Batch::read(&input[..size]);
    }
    while let Some((kind, body)) = frame::next(&mut input) {
        if let Some(written) = Request::read(kind, body).ok().and_then(write) {
            // Otherwise Postgres would not read the message that the proxy did.
            assert_eq!(frame::next(&mut &written[..]), Some((kind, body)));
        }
        read_reply(body);
    }
}

fn write(request: Request) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    match request {
        Request::Query(sql) => request::query(&mut out, sql),
        Request::Parse { name, sql, types } => request::parse(&mut out, name, sql, types),
        Request::Bind(bind) => {
            add_to(bind);
            bind.write(&mut out, bind.statement, Additions::default());
        }
        Request::Describe(target) => request::describe(&mut out, target),
        Request::Execute { portal, limit } => request::execute(&mut out, portal, limit),
        Request::Close(target) => request::close(&mut out, target),
        _ => return None,
    }
    Some(out)
}

/// A value that the proxy adds must come last, and leave the client's as they were.
fn add_to(bind: Bind) {
    let (value, mut out) = (Some("{1}"), Vec::new());
    let column = true;
    bind.write(&mut out, b"other", Additions { value, column });
    let Ok(Request::Bind(longer)) = Request::read(b'B', &out[frame::HEADER..]) else {
        panic!("{bind:?} became {out:?}");
    };
    let at = |bind: &Bind, index| bind.value(index).map(|it| (it.bytes.to_vec(), it.binary));
    assert!((0..bind.count).all(|index| at(&bind, index) == at(&longer, index)));
    assert_eq!(at(&longer, bind.count), Some((b"{1}".to_vec(), false)));
}

fn read_reply(body: &[u8]) {
    let mut out = Vec::new();
    _ = (reply::cells(body).count(), reply::columns(body).count());
    _ = reply::narrowed_description(&mut out, body);
    _ = reply::description_for(&mut out, body, &Bind::default());
    Report::read(body, Encoding::Utf8).write(&mut out, Encoding::Latin1);
}
