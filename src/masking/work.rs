//! Masking takes time in proportion to its input, and an input can be a megabyte.

use tokio::runtime::{Handle, RuntimeFlavor};

/// Masking fewer bytes than this is quick enough to do anywhere, and to do again.
pub const HEAVY: usize = 8 * 1024;

/// Runs `work` on `bytes` of input. If that is a lot, the runtime first moves this thread's other
/// tasks elsewhere, so that one key's large request delays nobody else's.
pub fn without_blocking<T>(bytes: usize, work: impl FnOnce() -> T) -> T {
    let has_workers = |runtime: Handle| runtime.runtime_flavor() == RuntimeFlavor::MultiThread;
    match bytes >= HEAVY && Handle::try_current().is_ok_and(has_workers) {
        true => tokio::task::block_in_place(work),
        false => work(),
    }
}

#[cfg(test)]
thread_local! {
    pub static BYTES_READ: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// Whatever reads a stretch of unbounded length says so here, for the test that work is linear.
pub fn count(_bytes: usize) {
    #[cfg(test)]
    BYTES_READ.set(BYTES_READ.get() + _bytes + 1);
}

/// The start of `text`, for a look ahead that must not grow with the text.
pub fn first(text: &str, bytes: usize) -> &str {
    &text[..text.floor_char_boundary(bytes)]
}

/// The same for a look back.
pub fn last(text: &str, bytes: usize) -> &str {
    &text[text.ceil_char_boundary(text.len().saturating_sub(bytes))..]
}
