//! Proving who one is.

mod scram;
mod throttle;

pub use scram::Exchange;
pub use throttle::Throttle;

/// A user who has logged in. Only this module can make one.
pub struct Identity(String);

impl Identity {
    pub fn name(&self) -> &str {
        &self.0
    }
}
