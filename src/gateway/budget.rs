//! One bound on the memory that all clients together can make the proxy hold for them.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::error::{SqlError, SqlState};

/// How many of the largest messages fit.
const LARGEST_MESSAGES: usize = 16;
const SMALLEST: usize = 256 * 1024 * 1024;

pub struct Budget(Arc<Semaphore>);

/// Bytes of the budget, given back when it is dropped.
pub type Reservation = OwnedSemaphorePermit;

impl Budget {
    pub fn for_messages_of(bytes: usize) -> Self {
        Self(Arc::new(Semaphore::new(
            SMALLEST.max(bytes * LARGEST_MESSAGES),
        )))
    }

    pub fn reserve(&self, bytes: usize) -> Result<Reservation, SqlError> {
        let reserved = u32::try_from(bytes)
            .ok()
            .map(|n| self.0.clone().try_acquire_many_owned(n));
        reserved.and_then(Result::ok).ok_or_else(|| {
            let message = "the proxy has no memory left for large messages and prepared statements";
            SqlError::new(SqlState::OUT_OF_MEMORY, message).with_hint("Try again shortly.")
        })
    }
}
