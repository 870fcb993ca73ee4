//! Who is logged in, and how to reach a session from outside it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::Waker;
use std::time::Instant;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Limits;
use crate::error::{SqlError, SqlState};

#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Signal {
    Cancel = 1,
    /// There is a new policy or catalog.
    Changed = 2,
    Removed = 4,
    /// End once outside a transaction.
    Drain = 8,
    Stop = 16,
}

#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Activity {
    Idle,
    InTransaction,
    Waiting,
    Active,
}

/// One session, as others see it.
pub struct Presence {
    /// Stands for the process id in the protocol.
    pub id: i32,
    pub secret: Vec<u8>,
    pub user: String,
    pub address: SocketAddr,
    pub application: String,
    pub since: Instant,
    activity: AtomicU8,
    signals: AtomicU8,
    waker: AtomicWaker,
}

impl Presence {
    pub fn new(
        user: String,
        address: SocketAddr,
        application: String,
        secret_bytes: usize,
    ) -> Self {
        Self {
            id: 0,
            secret: (0..secret_bytes).map(|_| rand::random()).collect(),
            user,
            address,
            application,
            since: Instant::now(),
            activity: AtomicU8::new(Activity::Idle as u8),
            signals: AtomicU8::new(0),
            waker: AtomicWaker::new(),
        }
    }

    pub fn signal(&self, signal: Signal) {
        self.signals.fetch_or(signal as u8, Ordering::AcqRel);
        self.waker.wake();
    }

    /// Call this before looking at the signals, so that none is missed.
    pub fn listen(&self, waker: &Waker) {
        self.waker.register(waker);
    }

    pub fn has(&self, signal: Signal) -> bool {
        self.signals.load(Ordering::Acquire) & signal as u8 != 0
    }

    pub fn take(&self, signal: Signal) -> bool {
        self.has(signal) && self.signals.fetch_and(!(signal as u8), Ordering::AcqRel) != 0
    }

    pub fn set_activity(&self, activity: Activity) {
        self.activity.store(activity as u8, Ordering::Relaxed);
    }

    pub fn activity(&self) -> &'static str {
        ["idle", "idle in transaction", "waiting", "active"]
            [usize::from(self.activity.load(Ordering::Relaxed))]
    }
}

#[derive(Default)]
pub struct Roster {
    entries: Mutex<Entries>,
    left: Notify,
}

#[derive(Default)]
struct Entries {
    by_id: HashMap<i32, Arc<Presence>>,
    count_by_user: HashMap<String, usize>,
    closed: bool,
}

/// A session's place in the roster, until it is dropped.
pub struct Seat {
    roster: Arc<Roster>,
    presence: Arc<Presence>,
}

impl Roster {
    pub(super) fn enter(
        self: &Arc<Self>,
        mut presence: Presence,
        limits: &Limits,
    ) -> Result<Seat, SqlError> {
        let full = |message: String| Err(SqlError::new(SqlState::TOO_MANY_CONNECTIONS, message));
        let mut entries = self.entries.lock();
        if entries.closed {
            return Err(SqlError::new(
                SqlState::CANNOT_CONNECT_NOW,
                "the proxy is shutting down",
            ));
        }
        if entries.by_id.len() >= limits.clients {
            return full(format!("too many clients: the limit is {}", limits.clients));
        }
        let own = entries
            .count_by_user
            .entry(presence.user.clone())
            .or_default();
        if *own >= limits.clients_for_each_user {
            return full(format!(
                "too many connections for user {:?}: the limit is {own}",
                presence.user
            ));
        }
        *own += 1;
        while presence.id == 0 || entries.by_id.contains_key(&presence.id) {
            presence.id = rand::random_range(1..i32::MAX);
        }
        let presence = Arc::new(presence);
        entries.by_id.insert(presence.id, presence.clone());
        Ok(Seat {
            roster: self.clone(),
            presence,
        })
    }

    pub fn cancel(&self, id: i32, secret: &[u8]) {
        let found = self.entries.lock().by_id.get(&id).cloned();
        let matches = |own: &[u8]| subtle::ConstantTimeEq::ct_eq(own, secret).into();
        if let Some(presence) = found.filter(|presence| matches(&presence.secret)) {
            presence.signal(Signal::Cancel);
        }
    }

    pub(super) fn all(&self) -> Vec<Arc<Presence>> {
        self.entries.lock().by_id.values().cloned().collect()
    }

    pub(super) fn close(&self, signal: Signal) {
        self.entries.lock().closed = true;
        self.all()
            .iter()
            .for_each(|presence| presence.signal(signal));
    }

    pub(super) async fn emptied(&self) {
        while !self.entries.lock().by_id.is_empty() {
            self.left.notified().await;
        }
    }
}

impl std::ops::Deref for Seat {
    type Target = Presence;

    fn deref(&self) -> &Presence {
        &self.presence
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut entries = self.roster.entries.lock();
        entries.by_id.remove(&self.presence.id);
        match entries.count_by_user.get_mut(&self.presence.user) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = entries.count_by_user.remove(&self.presence.user),
        }
        self.roster.left.notify_one();
    }
}
