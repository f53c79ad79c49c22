//! The audit chain in Redis.
