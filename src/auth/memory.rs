//! Credentials that were found good a moment ago, so that each request need not prove them again.

use std::time::{Duration, Instant};

use hashlink::LruCache;
use parking_lot::Mutex;
use ring::hmac;

const MOST: usize = 10_000;

/// Stands for a credential. The hash's key never leaves this process.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Mark([u8; 32]);

pub struct Memory<T> {
    key: hmac::Key,
    entries: Mutex<LruCache<Mark, (Instant, T)>>,
}

impl<T> Default for Memory<T> {
    fn default() -> Self {
        Self {
            key: hmac::Key::new(hmac::HMAC_SHA256, &rand::random::<[u8; 32]>()),
            entries: Mutex::new(LruCache::new(MOST)),
        }
    }
}

impl<T: Clone> Memory<T> {
    pub fn mark(&self, parts: &[&str]) -> Mark {
        let mut hash = hmac::Context::with_key(&self.key);
        for part in parts {
            hash.update(&part.len().to_be_bytes());
            hash.update(part.as_bytes());
        }
        let mut mark = [0; 32];
        mark.copy_from_slice(hash.sign().as_ref());
        Mark(mark)
    }

    pub fn recall(&self, mark: Mark) -> Option<T> {
        let mut entries = self.entries.lock();
        let (until, value) = entries.get(&mark)?;
        (Instant::now() < *until).then(|| value.clone())
    }

    pub fn keep(&self, mark: Mark, value: T, time: Duration) {
        (self.entries.lock()).insert(mark, (Instant::now() + time, value));
    }

    pub fn forget(&self, mark: Mark) {
        self.entries.lock().remove(&mark);
    }
}
